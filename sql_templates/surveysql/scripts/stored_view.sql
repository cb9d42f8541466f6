{# No rows. Each use of `error` is needed, since a query may need no column, or skip the filter. #}
SELECT {% for name in columns %}error({{ message | literal }}) AS {{ name | quote }}{{ ", " if not loop.last }}{% endfor +%}
WHERE error({{ message | literal }}) AND {{ definition | literal }} IS NOT NULL
