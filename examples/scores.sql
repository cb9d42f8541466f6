-- Run it with `sqlsurvey run`, or turn it into plain SQL with `sqlsurvey compile`.
SELECT stype, avg(api00) AS score, se(avg(api00)) AS se
FROM survey('examples/apistrat.csv', design := 'examples/schools.toml')
GROUP BY stype
ORDER BY stype;
