-- One row per category of some enum types, in its type's order.
SELECT CAST(enumtypid AS BIGINT) AS type, enumlabel AS category
FROM pg_catalog.pg_enum
WHERE enumtypid IN ({{ types | join(", ") }})
ORDER BY enumsortorder ASC
