-- Design-based estimates in plain SQL, compiled by sqlsurvey from this script:
--| SELECT
--|     stype AS school_type,
--|     avg(api00) AS score,
--|     se(avg(api00)) AS se,
--|     ci_low(avg(api00)) AS low,
--|     ci_high(avg(api00)) AS high,
--|     sum(enroll) / sum(sum(enroll)) OVER () AS share_of_pupils,
--|     se(share_of_pupils) AS share_se
--| FROM survey({\{ ref('sampled_schools') }}, weight := 'pw', strata := 'stype', population := 'fpc')
--| GROUP BY stype
WITH survey_figures_1 AS (
WITH source_rows AS (
    -- One row per row of the source, with the columns used. NaN becomes NULL, and integers widen.
    SELECT
        "stype",
        "fpc",
        CASE WHEN NOT isnan("pw") THEN "pw" END AS "pw",
        "api00",
        "enroll"
    FROM {{ ref('sampled_schools') }}
), inputs AS (
    -- One row per row of the source, with each column or expression under a plain name.
    SELECT
        "stype" AS stratum_1,
        CAST("fpc" AS DOUBLE) + 0e0 AS population_1,
        CAST("pw" AS DOUBLE) + 0e0 AS weight,
        "stype" AS key_1,
        CAST("api00" AS DOUBLE) + 0e0 AS value_1,
        CAST("enroll" AS DOUBLE) + 0e0 AS value_2
    FROM source_rows
), marked AS (
    -- One row per row, marked valid where it has the values that an estimate needs.
    SELECT
        *,
        value_1 IS NOT NULL AS valid_1,
        value_2 IS NOT NULL AS valid_2
    FROM inputs
), terms AS (
    -- One row per row, with the terms to total. They are NULL or 0 where the row is not valid.
    SELECT
        *,
        value_1 AS y_1,
        CAST(valid_1 AS DOUBLE) AS one_1,
        value_2 AS y_2,
        CAST(valid_2 AS DOUBLE) AS one_2
    FROM marked
), row_totals AS (
    -- One row per row, which is a unit of the last stage, with its weighted terms.
    SELECT
        stratum_1, population_1, key_1,
        weight > 0 AS positive,
        CAST(valid_1 AS INTEGER) AS n_valid_1,
        CAST(valid_2 AS INTEGER) AS n_valid_2,
        weight AS total_weight,
        weight * y_1 AS total_y_1,
        weight * one_1 AS total_one_1,
        weight * y_2 AS total_y_2,
        weight * one_2 AS total_one_2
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
        count_if(valid_2) AS n_valid_2,
        sum(weight) AS total_weight,
        sum(weight * y_1) AS total_y_1,
        sum(weight * one_1) AS total_one_1,
        sum(weight * y_2) AS total_y_2,
        sum(weight * one_2) AS total_one_2,
        min(CASE WHEN weight <> 0 AND valid_1 THEN y_1 END) AS least_y_1,
        max(CASE WHEN weight <> 0 AND valid_1 THEN y_1 END) AS greatest_y_1,
        min(CASE WHEN weight <> 0 AND valid_2 THEN y_2 END) AS least_y_2,
        max(CASE WHEN weight <> 0 AND valid_2 THEN y_2 END) AS greatest_y_2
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
            1 AS unit_rows,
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
            max(unit_rows) AS most_unit_rows,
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
        CAST(coalesce(sum(CASE WHEN positive THEN n_valid_2 END), 0) AS BIGINT) AS n_valid_2,
        coalesce(fsum(total_weight), 0) AS total_weight,
        coalesce(fsum(total_y_1), 0) AS total_y_1,
        coalesce(fsum(total_one_1), 0) AS total_one_1,
        coalesce(fsum(total_y_2), 0) AS total_y_2,
        coalesce(fsum(total_one_2), 0) AS total_one_2,
        min(least_y_1) AS least_y_1,
        max(greatest_y_1) AS greatest_y_1,
        min(least_y_2) AS least_y_2,
        max(greatest_y_2) AS greatest_y_2,
        row_number() OVER (ORDER BY key_1 ASC NULLS LAST) - 1 AS group_id
    FROM (
        SELECT * FROM cells WHERE positive IS NOT NULL AND stratum_1 IS NOT NULL
    ) AS inside
    GROUP BY key_1
), totals AS (
    -- One row per domain, with the totals that its estimates are functions of.
    SELECT * FROM domains
), window_groups AS (
    -- One row per domain, with the keys that a window can partition and order by.
    SELECT
        key_1 AS key_0,
        key_1 AS shown_0,
        CASE WHEN key_1 IS NOT NULL THEN dense_rank() OVER (ORDER BY key_1 ASC NULLS LAST) - 1 END AS rank_0,
        CAST(0 AS BIGINT) AS "grouping",
        group_id AS domain
    FROM domains
), window_1_members AS (
    -- One row per domain that HAVING keeps and member of its window. As in SQL, a NULL is skipped.
    SELECT target_id, member_id
    FROM (
        SELECT target_id, unnest(members) AS member_id
        FROM (
            SELECT domain AS target_id, array_agg("domain") OVER () AS members
            FROM window_groups AS figures
        ) AS frames
    ) AS listed
    JOIN totals AS given ON given.group_id = listed.member_id
    WHERE total_y_2 IS NOT NULL
), with_window_1 AS (
    -- The same rows, with a window's sums over its members. A sum is NULL if one of its terms is.
    SELECT given.*, sums.window_1, sums.window_1_scores, sums.window_1_gross
    FROM totals AS given
    LEFT JOIN (
        SELECT
            CASE WHEN count(total_y_2) = count(*) THEN sum(total_y_2) END AS window_1,
            CASE WHEN count(total_y_2) = count(*) THEN sum(total_y_2) END AS window_1_scores,
            CASE WHEN count(abs(total_y_2)) = count(*) THEN sum(abs(total_y_2)) END AS window_1_gross,
            target_id
        FROM window_1_members AS members
        JOIN totals AS given ON given.group_id = members.member_id
        GROUP BY target_id
    ) AS sums ON sums.target_id = given.group_id
), workings_1 AS (
    -- The same rows, with the next step of the arithmetic and its slope on each total.
    SELECT
        *,
        total_y_1 / nullif(total_one_1, 0) AS part_1,
        1 / nullif(total_one_1, 0) AS slope_of_part_1_on_total_y_1,
        (-total_y_1 / nullif(total_one_1, 0) / total_one_1) AS slope_of_part_1_on_total_one_1,
        total_y_2 / nullif(window_1, 0) AS part_4,
        1 / nullif(window_1, 0) AS slope_of_part_4_on_total_y_2,
        (-total_y_2 / nullif(window_1, 0) / window_1) AS slope_of_part_4_on_window_1_scores
    FROM with_window_1
), pairs AS (
    -- One row per domain and member: the domain itself, or another that one of its windows takes in.
    SELECT
        max(CASE WHEN window_number = 1 THEN 1 ELSE 0 END) = 1 AS in_window_1,
        target_id, member_id
    FROM (
        SELECT group_id AS target_id, group_id AS member_id, 0 AS window_number FROM domains
        UNION ALL
        SELECT target_id, member_id, 1 FROM window_1_members
    ) AS listed
    GROUP BY target_id, member_id
), slopes AS (
    -- One row per domain and member: each estimate's slopes on the member's totals, and the member's rows that it takes.
    SELECT
        CASE WHEN pairs.member_id = pairs.target_id THEN own.slope_of_part_1_on_total_y_1 ELSE 0 END AS slope_1_on_total_y_1,
        CASE WHEN pairs.member_id = pairs.target_id THEN own.slope_of_part_1_on_total_one_1 ELSE 0 END AS slope_1_on_total_one_1,
        (pairs.member_id = pairs.target_id) AS takes_1_1,
        CASE WHEN pairs.member_id = pairs.target_id THEN 1 ELSE 0 END AS slope_2_on_total_y_2,
        (pairs.member_id = pairs.target_id) AS takes_2_1,
        CASE WHEN pairs.member_id = pairs.target_id THEN own.slope_of_part_4_on_total_y_2 ELSE 0 END + CASE WHEN pairs.in_window_1 THEN own.slope_of_part_4_on_window_1_scores ELSE 0 END AS slope_3_on_total_y_2,
        (pairs.member_id = pairs.target_id OR coalesce(CASE WHEN pairs.member_id = pairs.target_id THEN own.slope_of_part_4_on_total_y_2 ELSE 0 END + CASE WHEN pairs.in_window_1 THEN own.slope_of_part_4_on_window_1_scores ELSE 0 END, 0) <> 0) AS takes_3_1,
        CASE WHEN (pairs.member_id = pairs.target_id OR coalesce(CASE WHEN pairs.member_id = pairs.target_id THEN own.slope_of_part_4_on_total_y_2 ELSE 0 END + CASE WHEN pairs.in_window_1 THEN own.slope_of_part_4_on_window_1_scores ELSE 0 END, 0) <> 0) THEN other.n_valid_2 ELSE 0 END AS n_across_3,
        CASE WHEN CASE WHEN (pairs.member_id = pairs.target_id OR coalesce(CASE WHEN pairs.member_id = pairs.target_id THEN own.slope_of_part_4_on_total_y_2 ELSE 0 END + CASE WHEN pairs.in_window_1 THEN own.slope_of_part_4_on_window_1_scores ELSE 0 END, 0) <> 0) THEN other.n_valid_2 ELSE 0 END = CASE WHEN (pairs.member_id = pairs.target_id OR coalesce(CASE WHEN pairs.member_id = pairs.target_id THEN own.slope_of_part_4_on_total_y_2 ELSE 0 END + CASE WHEN pairs.in_window_1 THEN own.slope_of_part_4_on_window_1_scores ELSE 0 END, 0) <> 0) THEN other.n_valid_2 ELSE 0 END AND CASE WHEN (pairs.member_id = pairs.target_id OR coalesce(CASE WHEN pairs.member_id = pairs.target_id THEN own.slope_of_part_4_on_total_y_2 ELSE 0 END + CASE WHEN pairs.in_window_1 THEN own.slope_of_part_4_on_window_1_scores ELSE 0 END, 0) <> 0) THEN other.n_valid_2 ELSE 0 END > 0 THEN other.total_one_2 ELSE 0 END AS weight_across_3,
        pairs.member_id AS group_id, pairs.target_id AS estimate
    FROM pairs
    JOIN workings_1 AS own ON own.group_id = pairs.target_id
    JOIN workings_1 AS other ON other.group_id = pairs.member_id
), estimates AS (
    -- One row per domain, with its estimates from the full sample.
    SELECT *
    FROM workings_1 AS given
    JOIN (
        -- An estimate with a window counts the rows of every domain that it takes.
        SELECT
            CAST(coalesce(sum(n_across_3), 0) AS BIGINT) AS n_across_3,
            sum(weight_across_3) AS weight_across_3,
            estimate AS target_id
        FROM slopes
        GROUP BY estimate
    ) AS sizes ON sizes.target_id = given.group_id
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
            CAST(coalesce(sum(CASE WHEN f_h >= 1 THEN n_h END), 0) AS BIGINT) AS certain_1,
            CAST(max(most_unit_rows) AS BIGINT) AS largest_1,
            CAST(coalesce(sum(CASE WHEN singleton THEN 1 END), 0) AS BIGINT) AS singletons_1
        FROM strata_1
    ) AS stage_1
), checked AS (
    -- One row, which is true unless the data contradicts the design. Then the query stops.
    SELECT CASE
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
        WHEN (SELECT bool_or(NOT isfinite(total_weight) OR NOT isfinite(total_y_1) OR NOT isfinite(total_one_1) OR NOT isfinite(total_y_2) OR NOT isfinite(total_one_2)) FROM totals) THEN error('Some values are infinite, or too large to add up.')
        WHEN (SELECT bool_or((greatest_y_1 - least_y_1) > 8e-16 * abs(greatest_y_1) AND abs(greatest_y_1) > 100000000e0 * (greatest_y_1 - least_y_1)) FROM totals) THEN error('The values in avg(api00) are so large beside their spread that its standard error would lose its digits. Subtract a number near their mean inside the aggregate, or use run_sql.')
        WHEN (SELECT bool_or((greatest_y_2 - least_y_2) > 8e-16 * abs(greatest_y_2) AND abs(greatest_y_2) > 100000000e0 * (greatest_y_2 - least_y_2) OR (greatest_y_2 - least_y_2) > 8e-16 * abs(greatest_y_2) AND abs(greatest_y_2) > 100000000e0 * (greatest_y_2 - least_y_2) OR (greatest_y_2 - least_y_2) > 8e-16 * abs(greatest_y_2) AND abs(greatest_y_2) > 100000000e0 * (greatest_y_2 - least_y_2)) FROM totals) THEN error('The values in sum(enroll) are so large beside their spread that its standard error would lose its digits. Subtract a number near their mean inside the aggregate, or use run_sql.')
        ELSE TRUE
    END AS passed
    FROM design_counts
    CROSS JOIN (SELECT list(DISTINCT fault) AS faults_1 FROM strata_1) AS stage_1
), scores_1 AS (
    -- One row per estimate and sampled unit i of stratum h: z_hi, its total of weight × score.
    SELECT
        cells.stratum_1, slopes.estimate,
        -- The score of estimate 1.
        slopes.slope_1_on_total_y_1 * coalesce(cells.total_y_1, 0) + slopes.slope_1_on_total_one_1 * coalesce(cells.total_one_1, 0) AS z_hi_1,
        -- The score of estimate 2.
        slopes.slope_2_on_total_y_2 * coalesce(cells.total_y_2, 0) AS z_hi_2,
        -- The score of estimate 3.
        slopes.slope_3_on_total_y_2 * coalesce(cells.total_y_2, 0) AS z_hi_3,
        -- The rows that estimate 1 takes.
        CASE WHEN slopes.takes_1_1 THEN cells.n_valid_1 ELSE 0 END AS n_valid_1,
        -- The rows that estimate 2 takes.
        CASE WHEN slopes.takes_2_1 THEN cells.n_valid_2 ELSE 0 END AS n_valid_2,
        -- The rows that estimate 3 takes.
        CASE WHEN slopes.takes_3_1 THEN cells.n_valid_2 ELSE 0 END AS n_valid_3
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
            sum(z_hi_2) AS z_h_2,
            var_pop(z_hi_2) AS mean_square_2,
            sum(z_hi_3) AS z_h_3,
            var_pop(z_hi_3) AS mean_square_3,
            count(nullif(n_valid_1, 0)) AS valid_units_1,
            count(nullif(n_valid_2, 0)) AS valid_units_2,
            count(nullif(n_valid_3, 0)) AS valid_units_3,
            count(*) AS m_h
        FROM unit_scores
        GROUP BY stratum_1, estimate
    ), stratum_squares AS (
        -- The same, with the sum of squares of z_hi about the stratum's mean. The other n_h − m_h units have z_hi = 0.
        SELECT
            m_h * mean_square_1 + z_h_1 * z_h_1 * (n_h - m_h) / n_h / m_h AS sum_of_squares_1,
            m_h * mean_square_2 + z_h_2 * z_h_2 * (n_h - m_h) / n_h / m_h AS sum_of_squares_2,
            m_h * mean_square_3 + z_h_3 * z_h_3 * (n_h - m_h) / n_h / m_h AS sum_of_squares_3,
            stratum_totals.*, factor, n_h, n_weighted, singleton, f_h
        FROM stratum_totals
        JOIN strata_1 AS strata ON stratum_totals.stratum_1 = strata.stratum_1
    )
    SELECT
        sum(factor * sum_of_squares_1) AS variance_1,
        sum(factor * sum_of_squares_2) AS variance_2,
        sum(factor * sum_of_squares_3) AS variance_3,
        CAST(coalesce(sum(valid_units_1), 0) AS BIGINT) AS units_1,
        CAST(coalesce(sum(CASE WHEN f_h < 1 THEN valid_units_1 END), 0) AS BIGINT) AS uncertain_1,
        CAST(coalesce(sum(CASE WHEN singleton THEN valid_units_1 END), 0) AS BIGINT) AS lone_1,
        CAST(coalesce(sum(CASE WHEN valid_units_1 > 0 THEN CAST(singleton AS INTEGER) END), 0) AS BIGINT) AS singletons_1,
        CAST(coalesce(sum(valid_units_2), 0) AS BIGINT) AS units_2,
        CAST(coalesce(sum(CASE WHEN f_h < 1 THEN valid_units_2 END), 0) AS BIGINT) AS uncertain_2,
        CAST(coalesce(sum(CASE WHEN singleton THEN valid_units_2 END), 0) AS BIGINT) AS lone_2,
        CAST(coalesce(sum(CASE WHEN valid_units_2 > 0 THEN CAST(singleton AS INTEGER) END), 0) AS BIGINT) AS singletons_2,
        CAST(coalesce(sum(valid_units_3), 0) AS BIGINT) AS units_3,
        CAST(coalesce(sum(CASE WHEN f_h < 1 THEN valid_units_3 END), 0) AS BIGINT) AS uncertain_3,
        CAST(coalesce(sum(CASE WHEN singleton THEN valid_units_3 END), 0) AS BIGINT) AS lone_3,
        CAST(coalesce(sum(CASE WHEN valid_units_3 > 0 THEN CAST(singleton AS INTEGER) END), 0) AS BIGINT) AS singletons_3,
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
            variance_1.variance_1
                AS stage_1_of_1,
            -- The first stage with an uncertain unit says whether the design can show the error. A census has none.
            CASE
                WHEN variance_1.uncertain_1 > 0 THEN
                    variance_1.units_1 > 1
                    AND variance_1.lone_1 < variance_1.uncertain_1
            END AS shows_error_1,
            abs(total_y_2) AS gross_2,
            8e-16 * greatest(gross_2, abs(total_y_2)) AS rounding_2,
            power(1e-14 * gross_2, 2)
                + power(rounding_2, 2) / greatest(n_valid_2, 1) AS noise_2,
            variance_1.variance_2
                AS stage_1_of_2,
            -- The first stage with an uncertain unit says whether the design can show the error. A census has none.
            CASE
                WHEN variance_1.uncertain_2 > 0 THEN
                    TRUE
                    AND variance_1.lone_2 < variance_1.uncertain_2
            END AS shows_error_2,
            abs(slope_of_part_4_on_total_y_2 * total_y_2) + abs(slope_of_part_4_on_window_1_scores * window_1_gross) AS gross_3,
            8e-16 * greatest(gross_3, abs(part_4)) AS rounding_3,
            power(1e-14 * gross_3, 2)
                + power(rounding_3, 2) / greatest(n_across_3, 1) AS noise_3,
            variance_1.variance_3
                AS stage_1_of_3,
            -- The first stage with an uncertain unit says whether the design can show the error. A census has none.
            CASE
                WHEN variance_1.uncertain_3 > 0 THEN
                    variance_1.units_3 > 1
                    AND variance_1.lone_3 < variance_1.uncertain_3
            END AS shows_error_3,
            FALSE AS weights_look_scaled
        FROM estimates
        CROSS JOIN design_counts AS design
        LEFT JOIN variance_1 ON variance_1.estimate = estimates.group_id
    ), added AS (
        SELECT
            *,
            CASE WHEN n_valid_1 > 0 AND isfinite(part_1) AND isfinite(gross_1) AND isfinite(noise_1)
                AND shows_error_1 IS NOT FALSE
            THEN
                CASE WHEN abs(stage_1_of_1) <= noise_1 THEN 0 ELSE stage_1_of_1 END
            END AS variance_of_1,
            CASE WHEN n_valid_2 > 0 AND isfinite(total_y_2) AND isfinite(gross_2) AND isfinite(noise_2)
                AND shows_error_2 IS NOT FALSE
            THEN
                CASE WHEN abs(stage_1_of_2) <= noise_2 THEN 0 ELSE stage_1_of_2 END
            END AS variance_of_2,
            CASE WHEN n_across_3 > 0 AND isfinite(part_4) AND isfinite(gross_3) AND isfinite(noise_3)
                AND shows_error_3 IS NOT FALSE
            THEN
                CASE WHEN abs(stage_1_of_3) <= noise_3 THEN 0 ELSE stage_1_of_3 END
            END AS variance_of_3
        FROM components
    )
    SELECT
        *,
        CASE
            WHEN isfinite(part_1) THEN part_1
        END AS estimate_of_1,
        sqrt(CASE WHEN estimate_of_1 IS NOT NULL AND variance_of_1 >= 0 AND isfinite(variance_of_1) THEN variance_of_1 END) AS se_of_1,
        CASE
            WHEN isfinite(total_y_2) THEN total_y_2
        END AS estimate_of_2,
        sqrt(CASE WHEN estimate_of_2 IS NOT NULL AND variance_of_2 >= 0 AND isfinite(variance_of_2) THEN variance_of_2 END) AS se_of_2,
        CASE
            WHEN isfinite(part_4) THEN part_4
        END AS estimate_of_3,
        sqrt(CASE WHEN estimate_of_3 IS NOT NULL AND variance_of_3 >= 0 AND isfinite(variance_of_3) THEN variance_of_3 END) AS se_of_3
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
    estimate_of_1 AS estimate_1,
    se_of_1 AS se_2,
    (estimate_of_1 - t_1 * se_of_1) AS ci_low_3,
    (estimate_of_1 + t_1 * se_of_1) AS ci_high_4,
    estimate_of_2 AS estimate_5,
    se_of_3 AS se_6,
    key_1 AS key_0,
    key_1 AS shown_0,
    CASE WHEN key_1 IS NOT NULL THEN dense_rank() OVER (ORDER BY key_1 ASC NULLS LAST) - 1 END AS rank_0,
    CAST(0 AS BIGINT) AS "grouping",
    group_id AS domain
FROM errors
CROSS JOIN critical
WHERE (SELECT passed FROM checked)
)
SELECT shown_0 AS school_type, estimate_1 AS score, se_2 AS se, ci_low_3 AS low, ci_high_4 AS high, (estimate_5 / sum(estimate_5) OVER ()) AS share_of_pupils, se_6 AS share_se FROM survey_figures_1 AS figures ORDER BY figures."domain"
