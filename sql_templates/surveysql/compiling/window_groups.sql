-- One row per domain, with the keys that a window can partition and order by.
SELECT
{% include "surveysql/compiling/keys.sql" %}
FROM domains
