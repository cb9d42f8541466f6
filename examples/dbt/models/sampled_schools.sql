-- One row per sampled school. Keep every row here: a subpopulation belongs in the survey's query.
SELECT stype, api00, enroll, pw, fpc
FROM read_csv('../apistrat.csv')
