-- From a file to a table in a database:
--   sqlsurvey run examples/cholesterol.sql --database warehouse.duckdb

CREATE VIEW nhanes AS
FROM survey('examples/nhanes.csv', weight := 'WTMEC2YR', strata := 'SDMVSTRA', cluster := 'SDMVPSU');

CREATE OR REPLACE TABLE races AS
FROM (VALUES (1, 'Hispanic'), (2, 'White'), (3, 'Black'), (4, 'Other')) AS names(race, name);

-- Men stay in the design, and groups that are too imprecise to publish are left out.
CREATE OR REPLACE TABLE rates AS
WITH women AS (FROM nhanes WHERE RIAGENDR = 2)
SELECT
    name,
    round(100 * avg(HI_CHOL), 1) AS percent,
    round(100 * se(avg(HI_CHOL)), 2) AS se,
    n(avg(HI_CHOL)) AS n
FROM women JOIN races USING (race)
GROUP BY ALL
HAVING cv(avg(HI_CHOL)) < 0.25;

FROM rates ORDER BY percent DESC;
