(SELECT max(error('The joined table has a repeated key: ' || CAST(repeated AS VARCHAR))) FROM (
{{ repeated }}
) AS repeated)
