-- The same rows, kept for later calls.
CREATE TABLE {{ name }} AS SELECT * FROM {{ table }}
