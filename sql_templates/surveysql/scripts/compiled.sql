WITH {% for name, step in steps.items() %}{{ name }} AS (
{{ step }}
){{ ", " if not loop.last }}{% endfor +%}
{{ select }}
