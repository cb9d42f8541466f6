-- One value: what an aggregate with a FILTER takes from a row.
SELECT CASE WHEN "condition" THEN "value" END
