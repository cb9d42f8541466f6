-- No rows. A macro that stands in for a function of survey SQL, with any of its arguments.
CREATE TEMP MACRO {{ name }}(e, level := NULL, line := NULL, share := NULL, within := NULL, alpha := NULL, q := NULL, ties := NULL) AS e
