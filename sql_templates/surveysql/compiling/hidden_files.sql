(SELECT max(error('The source now takes in ' || file || ', which is hidden or unfinished. Remove it.'))
FROM glob({{ pattern | literal }})
WHERE regexp_matches(substr(file, {{ start }}), '(^|[/\\])(\.|~\$|(__MACOSX|_temporary|_delta_log)[/\\])'))
