-- One row: how often a source's query repeats a sampled row, within a copy of the sample.
SELECT
    count(*) - count(DISTINCT {{ "(sample_row, " ~ copy ~ ")" if copy else "sample_row" }}) AS repeats,
{% if strata %}
    count(DISTINCT sample_row) = count(DISTINCT row({{ strata | join(", ") }})) AS one_row_a_stratum
{% else %}
    false AS one_row_a_stratum
{% endif %}
FROM {{ kept }}
WHERE sample_row IS NOT NULL{% if weight %} AND ({{ weight | join(" IS NOT NULL OR ") }} IS NOT NULL){% endif +%}
