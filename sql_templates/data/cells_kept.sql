-- One row per row of the text files, kept for later calls.
{# A temporary table would go with the call that made it. #}
CREATE TABLE {{ table }} AS
{% include "data/cells.sql" %}
