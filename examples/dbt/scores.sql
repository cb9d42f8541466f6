SELECT
    stype AS school_type,
    avg(api00) AS score,
    se(avg(api00)) AS se,
    ci_low(avg(api00)) AS low,
    ci_high(avg(api00)) AS high
FROM survey('../apistrat.csv', weight := 'pw', strata := 'stype', population := 'fpc')
GROUP BY stype
