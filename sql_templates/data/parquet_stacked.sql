-- One row per row of the Parquet files, read in groups that store the columns used alike.
{% for table in tables %}
SELECT * FROM {{ table }}
{{ "UNION ALL" if not loop.last }}
{% endfor %}
