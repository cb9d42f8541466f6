-- One row per file that some patterns match.
SELECT file FROM glob({{ patterns | literal }})
