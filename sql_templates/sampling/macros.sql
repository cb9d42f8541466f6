{#
A number strictly between 0 and 1, from the first 52 bits of the MD5 of a text such as
`7:1:unit:42`: the seed, the stage, the purpose and the position. Stored samples depend on this.
#}
{% macro uniform(stream, purpose, position) %}
((CAST('0x' || substr(md5(concat('{{ stream }}:{{ purpose }}:', {{ position }})), 1, 13) AS BIGINT) + 5e-1) / 4503599627370496)
{%- endmacro %}
