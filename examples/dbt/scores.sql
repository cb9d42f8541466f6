SELECT
    stype AS school_type,
    avg(api00) AS score,
    se(avg(api00)) AS se,
    ci_low(avg(api00)) AS low,
    ci_high(avg(api00)) AS high,
    sum(enroll) / sum(sum(enroll)) OVER () AS share_of_pupils,
    se(share_of_pupils) AS share_se
FROM survey({{ ref('sampled_schools') }}, weight := 'pw', strata := 'stype', population := 'fpc')
GROUP BY stype
