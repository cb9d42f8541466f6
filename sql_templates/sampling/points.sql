-- One row per draw with replacement, with its random point on its stratum's line.
{% from "sampling/macros.sql" import uniform %}
SELECT stratum, draw, {{ uniform(stream, "draw", "stratum, ':', draw") }} AS point
FROM (SELECT stratum, unnest(range(1, CAST(n AS BIGINT) + 1)) AS draw FROM {{ given }})
