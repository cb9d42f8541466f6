-- Design-based estimates in plain SQL, compiled by sqlsurvey.
WITH survey_figures_1 AS (
WITH checked_source AS (
    -- One row, or else the query stops. It comes first, so that no step can hide a table of its name.
    SELECT (SELECT max(error('The header of ' || filename || ' has changed. Compile the query again.')) FROM (
    SELECT filename
    FROM read_csv(
        ['../apistrat.csv'],
        auto_detect = false, header = false, skip = 0, delim = chr(44),
        quote = '"', escape = '"', comment = '', strict_mode = true, nullstr = chr(10), allow_quoted_nulls = false,
        max_line_size = 2000000, compression = 'none', hive_partitioning = false,
        columns = {field_0: 'VARCHAR', field_1: 'VARCHAR', field_2: 'VARCHAR', field_3: 'VARCHAR', field_4: 'VARCHAR', field_5: 'VARCHAR', field_6: 'VARCHAR', field_7: 'VARCHAR', field_8: 'VARCHAR', field_9: 'VARCHAR', field_10: 'VARCHAR', field_11: 'VARCHAR', field_12: 'VARCHAR', field_13: 'VARCHAR'}
    )
    GROUP BY filename
    HAVING NOT bool_or(field_0 = 'snum' AND field_1 = 'dnum' AND field_2 = 'stype' AND field_3 = 'cname' AND field_4 = 'api00' AND field_5 = 'api99' AND field_6 = 'sch.wide' AND field_7 = 'awards' AND field_8 = 'meals' AND field_9 = 'ell' AND field_10 = 'enroll' AND field_11 = 'api.stu' AND field_12 = 'pw' AND field_13 = 'fpc')
) AS changed) IS NULL AS passed
), source_rows AS (
    -- One row per row of the source, with the columns used. NaN becomes NULL.
    SELECT
        "stype",
        "fpc",
        CASE WHEN NOT isnan("pw") THEN "pw" END AS "pw",
        "api00"
    FROM (
-- One row per row of the files, with the columns used. A value that does not fit its type stops the query.
SELECT
    nfc_normalize(text_0) AS "stype",
    CASE WHEN regexp_full_match(text_1, '[+-]?[0-9]{1,18}|[+-]?[0-9]{19,38}|[+-]?[1-9][0-9]{0,2}[.][0-9]{3}|[+-]?[1-9][0-9]{0,2}[,][0-9]{3}|[+-]?(([0-9]+|[1-9][0-9]{0,2}([,    ’''][0-9]{3}){1,5})[.][0-9]*|[.][0-9]+)([eE][+-]?[0-9]+)?|[+-]?[1-9][0-9]{0,2}([,][0-9]{3}){1,5}|[+-]?[1-9][0-9]{0,2}([    ’''][0-9]{3}){1,5}|[+-]?([0-9]+([eE][+-]?[0-9]+)?|(?i:inf|infinity))') THEN TRY_CAST(replace(translate(text_1, '    ’''', ''), ',', '') AS DOUBLE) WHEN NOT regexp_full_match(text_1, '(?i:|NA|N/A|#N/A|NULL|NaN|[.])') THEN error('The column pw has the value ' || text_1 || ', which does not fit the type that it had. Compile the query again.') END AS "pw",
    CASE WHEN regexp_full_match(text_2, '[+-]?[0-9]{1,18}|[+-]?[1-9][0-9]{0,2}[,][0-9]{3}|[+-]?[1-9][0-9]{0,2}([,][0-9]{3}){1,5}|[+-]?[1-9][0-9]{0,2}([    ’''][0-9]{3}){1,5}') THEN TRY_CAST(replace(translate(text_2, '    ’''', ''), ',', '') AS BIGINT) WHEN NOT regexp_full_match(text_2, '(?i:|NA|N/A|#N/A|NULL|NaN|[.])') THEN error('The column fpc has the value ' || text_2 || ', which does not fit the type that it had. Compile the query again.') END AS "fpc",
    CASE WHEN regexp_full_match(text_3, '[+-]?[0-9]{1,18}|[+-]?[1-9][0-9]{0,2}[,][0-9]{3}|[+-]?[1-9][0-9]{0,2}([,][0-9]{3}){1,5}|[+-]?[1-9][0-9]{0,2}([    ’''][0-9]{3}){1,5}') THEN TRY_CAST(replace(translate(text_3, '    ’''', ''), ',', '') AS BIGINT) WHEN NOT regexp_full_match(text_3, '(?i:|NA|N/A|#N/A|NULL|NaN|[.])') THEN error('The column api00 has the value ' || text_3 || ', which does not fit the type that it had. Compile the query again.') END AS "api00"
FROM (
    SELECT
        CASE WHEN regexp_full_match(field_2, '[!-~](.*[!-~])?') THEN field_2 ELSE nullif(trim(field_2, concat(' ', chr(9), chr(10), chr(13), chr(160))), '') END AS text_0,
        CASE WHEN regexp_full_match(field_12, '[!-~](.*[!-~])?') THEN field_12 ELSE nullif(trim(field_12, concat(' ', chr(9), chr(10), chr(13), chr(160))), '') END AS text_1,
        CASE WHEN regexp_full_match(field_13, '[!-~](.*[!-~])?') THEN field_13 ELSE nullif(trim(field_13, concat(' ', chr(9), chr(10), chr(13), chr(160))), '') END AS text_2,
        CASE WHEN regexp_full_match(field_4, '[!-~](.*[!-~])?') THEN field_4 ELSE nullif(trim(field_4, concat(' ', chr(9), chr(10), chr(13), chr(160))), '') END AS text_3
    FROM read_csv(
        ['../apistrat.csv'],
        auto_detect = false, header = true, skip = 0, delim = chr(44),
        quote = '"', escape = '"', comment = '', strict_mode = true, nullstr = chr(10), allow_quoted_nulls = false,
        max_line_size = 2000000, compression = 'none', hive_partitioning = false,
        columns = {field_0: 'VARCHAR', field_1: 'VARCHAR', field_2: 'VARCHAR', field_3: 'VARCHAR', field_4: 'VARCHAR', field_5: 'VARCHAR', field_6: 'VARCHAR', field_7: 'VARCHAR', field_8: 'VARCHAR', field_9: 'VARCHAR', field_10: 'VARCHAR', field_11: 'VARCHAR', field_12: 'VARCHAR', field_13: 'VARCHAR'}
    )
    WHERE field_0 BETWEEN '!' AND '~' OR trim(concat(field_0, field_1, field_2, field_3, field_4, field_5, field_6, field_7, field_8, field_9, field_10, field_11, field_12, field_13), concat(' ', chr(9), chr(10), chr(13), chr(160))) <> ''
) AS cells
)
), inputs AS (
    -- One row per row of the source, with each column or expression under a plain name.
    SELECT
        "stype" AS stratum_1,
        CAST("fpc" AS DOUBLE) + 0e0 AS population_1,
        CAST("pw" AS DOUBLE) + 0e0 AS weight,
        "stype" AS key_1,
        CAST("api00" AS DOUBLE) + 0e0 AS value_1
    FROM source_rows
), marked AS (
    -- One row per row, marked valid where it has the values that an estimate needs.
    SELECT
        *,
        value_1 IS NOT NULL AS valid_1
    FROM inputs
), terms AS (
    -- One row per row, with the terms to total. They are NULL or 0 where the row is not valid.
    SELECT
        *,
        value_1 AS y_1,
        CAST(valid_1 AS DOUBLE) AS one_1
    FROM marked
), row_totals AS (
    -- One row per row, which is a unit of the last stage, with its weighted terms.
    SELECT
        stratum_1, population_1, key_1,
        weight > 0 AS positive,
        CAST(valid_1 AS INTEGER) AS n_valid_1,
        weight AS total_weight,
        weight * y_1 AS total_y_1,
        weight * one_1 AS total_one_1
    FROM terms
), cells AS (
    -- One row per cell: the weighted totals of one stratum's rows in one group.
    WITH sample AS (
        SELECT * FROM terms
    )
    SELECT
        stratum_1, population_1, key_1,
        count(*) AS n_rows,
        weight > 0 AS positive,
        count_if(valid_1) AS n_valid_1,
        sum(weight) AS total_weight,
        sum(weight * y_1) AS total_y_1,
        sum(weight * one_1) AS total_one_1,
        min(CASE WHEN weight <> 0 AND valid_1 THEN y_1 END) AS least_y_1,
        max(CASE WHEN weight <> 0 AND valid_1 THEN y_1 END) AS greatest_y_1
    FROM sample
    GROUP BY ALL
), units AS (
    -- One row per last-stage unit (or stratum, where units are rows) and sign of weight.
    SELECT
        stratum_1, population_1, positive,
        CAST(coalesce(sum(n_rows), 0) AS BIGINT) AS n_rows,
        fsum(total_weight) AS total_weight
    FROM cells
    GROUP BY ALL
), strata_1 AS (
    -- One row per stratum h of stage 1: its n_h sampled units, and the factor that turns its sum of squares into variance.
    WITH stage_units AS (
        SELECT
            stratum_1,
            population_1 AS size,
            min(population_1) AS least,
            max(population_1) AS most,
            sum(n_rows) AS units,
            CAST(coalesce(sum(CASE WHEN positive THEN n_rows END), 0) AS BIGINT) AS weighted_units
        FROM units
        WHERE positive IS NOT NULL AND stratum_1 IS NOT NULL
        GROUP BY ALL
    ), counted AS (
        SELECT
            stratum_1, CAST(coalesce(sum(units), 0) AS BIGINT) AS n_h,
            max(most) > min(least) AS varies,
            min(least) AS least,
            max(most) AS most,
            sum(units) / nullif(min(least), 0) AS f_h,
            CAST(coalesce(sum(weighted_units), 0) AS BIGINT) AS n_weighted
        FROM stage_units
        GROUP BY ALL
    )
    SELECT
        *,
        CASE
            WHEN most = CAST('Infinity' AS DOUBLE) THEN 'infinite'
            WHEN varies THEN 'varies'
            WHEN least < n_h THEN 'small'
        END AS fault,
        n_h = 1 AND f_h < 1 AS singleton,
        CASE WHEN n_h > 1 THEN (1 - f_h) * n_h / (n_h - 1e0) ELSE 0 END AS factor
    FROM counted
), domains AS (
    -- One row per domain, numbered in the order of its keys, with its totals.
    SELECT
        key_1, 
        CAST(coalesce(sum(CASE WHEN positive THEN n_valid_1 END), 0) AS BIGINT) AS n_valid_1,
        coalesce(fsum(total_weight), 0) AS total_weight,
        coalesce(fsum(total_y_1), 0) AS total_y_1,
        coalesce(fsum(total_one_1), 0) AS total_one_1,
        min(least_y_1) AS least_y_1,
        max(greatest_y_1) AS greatest_y_1,
        row_number() OVER (ORDER BY key_1 ASC NULLS LAST) - 1 AS group_id
    FROM (
        SELECT * FROM cells WHERE positive IS NOT NULL AND stratum_1 IS NOT NULL
    ) AS inside
    GROUP BY key_1
), totals AS (
    -- One row per domain, with the totals that its estimates are functions of.
    SELECT * FROM domains
), workings_1 AS (
    -- The same rows, with the next step of the arithmetic and its slope on each total.
    SELECT
        *,
        total_y_1 / nullif(total_one_1, 0) AS part_1,
        1 / nullif(total_one_1, 0) AS slope_of_part_1_on_total_y_1,
        (-total_y_1 / nullif(total_one_1, 0) / total_one_1) AS slope_of_part_1_on_total_one_1
    FROM totals
), estimates AS (
    -- One row per domain, with its estimates from the full sample.
    SELECT * FROM workings_1
), design_counts AS (
    -- One row: the counts that the design is checked by, and that give its degrees of freedom.
    SELECT *
    FROM (
        SELECT
            CAST(coalesce(sum(n_rows), 0) AS BIGINT) AS total,
            CAST(coalesce(sum(CASE WHEN positive IS NOT NULL AND stratum_1 IS NOT NULL THEN n_rows END), 0) AS BIGINT) AS used,
            CAST(coalesce(sum(CASE WHEN positive THEN n_rows END), 0) AS BIGINT) AS positive,
            CAST(coalesce(sum(CASE WHEN positive IS NULL THEN n_rows END), 0) AS BIGINT) AS unweighted,
            CAST(coalesce(sum(CASE WHEN total_weight < 0 THEN 1 END), 0) AS BIGINT) AS negative,
            CAST(coalesce(sum(CASE WHEN positive AND stratum_1 IS NULL THEN n_rows END), 0) AS BIGINT) AS missing_stratum_1,
            CAST(coalesce(sum(CASE WHEN positive AND population_1 IS NULL THEN n_rows END), 0) AS BIGINT) AS missing_population_1,
            fsum(total_weight) AS weight
        FROM units
    ) AS weights
    CROSS JOIN (
        SELECT
            count(*) AS strata_1,
            CAST(coalesce(sum(n_h), 0) AS BIGINT) AS units_1,
            CAST(coalesce(sum(CASE WHEN n_weighted > 0 THEN n_weighted - 1 END), 0) AS BIGINT) AS df_1,
            count(fault) AS faulty_1,
            CAST(coalesce(sum(CASE WHEN singleton THEN 1 END), 0) AS BIGINT) AS singletons_1
        FROM strata_1
    ) AS stage_1
), checked AS (
    -- One row, which is true unless the data contradicts the design. Then the query stops.
    SELECT CASE
        WHEN NOT (SELECT passed FROM checked_source) THEN FALSE
        WHEN total = 0 THEN error('The source has no rows.')
        WHEN NOT isfinite(weight) THEN error('The weight pw is infinite on some rows.')
        WHEN negative > 0 THEN error('The weight pw is negative on some rows.')
        WHEN positive = 0 THEN error('The weight pw is not positive on any row.')
        WHEN weight NOT BETWEEN 1e-100 AND 1e100 THEN error('The weight pw adds up to no population''s size.')
        WHEN missing_stratum_1 > 0 THEN error('stype is missing on some sampled rows, and the design needs it.')
        WHEN missing_population_1 > 0 THEN error('fpc is missing on some sampled rows, and the design needs it.')
        WHEN 'infinite' = ANY(faults_1) THEN error('The population fpc of stage 1 is infinite.')
        WHEN 'range' = ANY(faults_1) THEN error('The population fpc of stage 1 is outside (0, 1].')
        WHEN 'missing' = ANY(faults_1) THEN error('The population fpc of stage 1 is missing for a unit of weight 0.')
        WHEN 'varies' = ANY(faults_1) THEN error('The population fpc of stage 1 varies within a stratum or a unit.')
        WHEN 'small' = ANY(faults_1) THEN error('The population fpc of stage 1 is below the number of sampled units.')
        WHEN (SELECT bool_or(NOT isfinite(total_weight) OR NOT isfinite(total_y_1) OR NOT isfinite(total_one_1)) FROM totals) THEN error('Some values are infinite, or too large to add up.')
        WHEN (SELECT bool_or((greatest_y_1 - least_y_1) > 8e-16 * abs(greatest_y_1) AND abs(greatest_y_1) > 100000000e0 * (greatest_y_1 - least_y_1)) FROM totals) THEN error('The values in avg(api00) are so large beside their spread that its standard error would lose its digits. Subtract a number near their mean inside the aggregate, or use run_sql.')
        ELSE TRUE
    END AS passed
    FROM design_counts
    CROSS JOIN (SELECT list(DISTINCT fault) AS faults_1 FROM strata_1) AS stage_1
), slopes AS (
    -- One row per domain: the gradient of each estimate. A unit's score is these slopes times its own totals.
    SELECT
        slope_of_part_1_on_total_y_1 AS slope_1_on_total_y_1,
        slope_of_part_1_on_total_one_1 AS slope_1_on_total_one_1,
        group_id, group_id AS estimate
    FROM estimates
), scores_1 AS (
    -- One row per estimate and sampled unit i of stratum h: z_hi, its total of weight × score.
    SELECT
        cells.stratum_1, slopes.estimate,
        -- The score of estimate 1.
        slope_1_on_total_y_1 * coalesce(cells.total_y_1, 0) + slope_1_on_total_one_1 * coalesce(cells.total_one_1, 0) AS z_hi_1,
        -- The rows that estimate 1 takes.
        cells.n_valid_1 AS n_valid_1
    FROM row_totals AS cells
    JOIN (
        SELECT named.key_1, given.*
        FROM slopes AS given
        JOIN domains AS named ON named.group_id = given.group_id
    ) AS slopes ON cells.key_1 IS NOT DISTINCT FROM slopes.key_1
    WHERE cells.positive
), variance_1 AS (
    -- One row per estimate: its variance from stage 1, the sum over strata of factor × sum of squares.
    WITH unit_scores AS (
        SELECT * FROM scores_1
    ), stratum_totals AS (
        -- One row per estimate and stratum h: the m_h units that have rows in the domain, and their total z_h.
        SELECT
            stratum_1, estimate,
            sum(z_hi_1) AS z_h_1,
            var_pop(z_hi_1) AS mean_square_1,
            count(nullif(n_valid_1, 0)) AS valid_units_1,
            count(*) AS m_h
        FROM unit_scores
        GROUP BY stratum_1, estimate
    ), stratum_squares AS (
        -- The same, with the sum of squares of z_hi about the stratum's mean. The other n_h − m_h units have z_hi = 0.
        SELECT
            m_h * mean_square_1 + z_h_1 * z_h_1 * (n_h - m_h) / n_h / m_h AS sum_of_squares_1,
            stratum_totals.*, factor, n_h, n_weighted, singleton
        FROM stratum_totals
        JOIN strata_1 AS strata ON stratum_totals.stratum_1 = strata.stratum_1
    )
    SELECT
        sum(factor * sum_of_squares_1) AS variance_1,
        CAST(coalesce(sum(valid_units_1), 0) AS BIGINT) AS units_1,
        estimate
    FROM stratum_squares
    GROUP BY estimate
), errors AS (
    -- One row per domain, with each estimate and its standard error.
    WITH components AS (
        -- Each stage's variance, and the noise below which a variance can't be told from rounding.
        SELECT
            estimates.*,
            abs(slope_of_part_1_on_total_y_1 * total_y_1) + abs(slope_of_part_1_on_total_one_1 * total_one_1) AS gross_1,
            8e-16 * greatest(gross_1, abs(part_1)) AS rounding_1,
            power(1e-14 * gross_1, 2)
                + power(rounding_1, 2) / greatest(n_valid_1, 1) AS noise_1,
            CASE WHEN design.singletons_1 < design.strata_1 THEN variance_1.variance_1 END
                AS stage_1_of_1,
            variance_1.units_1 AS units_of_1,
            FALSE AS weights_look_scaled
        FROM estimates
        CROSS JOIN design_counts AS design
        LEFT JOIN variance_1 ON variance_1.estimate = estimates.group_id
    ), added AS (
        SELECT
            *,
            CASE WHEN n_valid_1 > 0 AND isfinite(part_1) AND isfinite(gross_1) AND isfinite(noise_1) THEN
                CASE WHEN abs(stage_1_of_1) <= noise_1 THEN 0 ELSE stage_1_of_1 END
            END AS variance_of_1
        FROM components
    )
    SELECT
        *,
        CASE
            WHEN isfinite(part_1) THEN part_1
        END AS estimate_of_1,
        sqrt(CASE WHEN estimate_of_1 IS NOT NULL AND variance_of_1 >= 0 AND isfinite(variance_of_1) THEN variance_of_1 END) AS se_of_1
    FROM added
), critical AS (
    -- One row: the degrees of freedom, and the multiples of a standard error that limits lie at.
    SELECT
        -- Student's t for a confidence of 0.95, by Newton's method on its tail.
        CASE WHEN df > 0 THEN list_transform(
            [list_reduce(
                list_transform(range(20), lambda step: 1e-30),
                lambda y, step: list_transform(
                    [list_sum(list_transform(range(-170, 13), lambda i: exp(i / 3e0 - exp(i / 3e0)) * sqrt(1 + 1 / tanh((y + exp(i / 3e0)) / nu))))],
                    lambda a: greatest(y, y + (ln(a / whole_area / (1 - 0.95e0)) - y) * a / 3 / sqrt(1 + 1 / tanh((y) / nu)))
                )[1]
            )],
            lambda y: sqrt(2 * nu * sinh(y / nu) * exp(y / nu))
        )[1] END AS t_1,
        *
    FROM (
        SELECT *, list_sum(list_transform(range(-170, 13), lambda i: exp(i / 3e0 - exp(i / 3e0)) * sqrt(1 + 1 / tanh((0 + exp(i / 3e0)) / nu)))) AS whole_area
        FROM (SELECT CAST(df_1 AS DOUBLE) AS df, CASE WHEN df > 0 THEN least(df, 1000000000000000e0) END AS nu FROM design_counts) AS degrees
    ) AS distribution
)
-- The result: one row per group, with its keys and its figures.
SELECT
    errors.key_1 AS key_0,
    errors.key_1 AS shown_0,
    CASE WHEN errors.key_1 IS NOT NULL THEN dense_rank() OVER (ORDER BY key_1 ASC NULLS LAST) - 1 END AS rank_0,
    estimate_of_1 AS estimate_1,
    se_of_1 AS se_2,
    (estimate_of_1 - t_1 * se_of_1) AS ci_low_3,
    (estimate_of_1 + t_1 * se_of_1) AS ci_high_4,
    CAST(0 AS BIGINT) AS "grouping",
    group_id AS domain
FROM errors
CROSS JOIN critical
WHERE (SELECT passed FROM checked)
)
SELECT shown_0 AS school_type, estimate_1 AS score, se_2 AS se, ci_low_3 AS low, ci_high_4 AS high FROM survey_figures_1 AS figures ORDER BY figures."domain"
