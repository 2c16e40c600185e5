-- The anchored estimate of share_views, with one reshare rate for all generations (K = 1); see docs/reference/method.md.
-- It runs unchanged on Spark SQL and DuckDB, and gives one row per treatment arm, with nulls where the estimate
-- is undefined. It reads `events` and `assignments` as tables.sql defines them: make them views that select your
-- window and your experiment, and keep in `events` the rows of users in no arm. Intervals are at 95%.
-- If only some senders are eligible, put the share of the eligible users who are in arms in place of the NULL that
-- is named traffic.

WITH repeated AS (
    SELECT event_id FROM events WHERE event_id IS NOT NULL AND receiver_id IS NOT NULL
    GROUP BY event_id HAVING COUNT(*) > 1
),

copies AS (
    SELECT parent_event_id, sender_id, receiver_id,
        ROW_NUMBER() OVER (
            PARTITION BY event_id
            ORDER BY event_time NULLS LAST,
                CASE WHEN sender_id IS NULL THEN 2 WHEN sender_id = receiver_id THEN 1 ELSE 0 END,
                CAST(sender_id AS STRING), CAST(receiver_id AS STRING), CAST(parent_event_id AS STRING) NULLS FIRST
        ) AS nth
    FROM events
    WHERE receiver_id IS NOT NULL AND event_id IN (SELECT event_id FROM repeated)
),

first_copies AS (
    SELECT parent_event_id, sender_id, receiver_id FROM events AS e
    WHERE NOT EXISTS (SELECT 1 FROM repeated AS r WHERE r.event_id = e.event_id)
    UNION ALL
    SELECT parent_event_id, sender_id, receiver_id FROM copies WHERE nth = 1
),

-- A parent without a sender is a discovery view. A parent that is not in the log is a shared one.
views AS (
    SELECT v.sender_id, v.receiver_id, v.parent_event_id IS NOT NULL AND d.event_id IS NULL AS reshare
    FROM first_copies AS v
    LEFT JOIN (SELECT DISTINCT event_id FROM events WHERE sender_id IS NULL) AS d ON d.event_id = v.parent_event_id
    WHERE v.sender_id <> v.receiver_id
),

sent AS (
    SELECT sender_id AS user_id,
        COUNT(CASE WHEN NOT reshare THEN 1 END) AS y_d, COUNT(CASE WHEN reshare THEN 1 END) AS y_s
    FROM views GROUP BY sender_id
),

received AS (
    SELECT receiver_id AS user_id, COUNT(*) AS w_s FROM views GROUP BY receiver_id
),

-- A user who is listed in two arms belongs to neither.
members AS (
    SELECT user_id, MIN(LOWER(TRIM(arm))) AS arm FROM assignments WHERE user_id IS NOT NULL
    GROUP BY user_id HAVING MIN(LOWER(TRIM(arm))) = MAX(LOWER(TRIM(arm)))
),

users AS (
    SELECT m.arm, CAST(COALESCE(y_d, 0) AS DOUBLE) AS y_d, CAST(COALESCE(y_s, 0) AS DOUBLE) AS y_s,
        CAST(COALESCE(w_s, 0) AS DOUBLE) AS w_s
    FROM members AS m
    LEFT JOIN sent ON sent.user_id = m.user_id
    LEFT JOIN received ON received.user_id = m.user_id
    WHERE m.arm <> 'holdout'
),

whole_log AS (
    SELECT CAST(NULL AS DOUBLE) AS traffic, CAST(COUNT(*) AS DOUBLE) AS all_views,
        CAST(COUNT(CASE WHEN reshare THEN 1 END) AS DOUBLE) AS reshares
    FROM views
),

moments AS (
    SELECT arm, CAST(COUNT(*) AS DOUBLE) AS n, AVG(y_d) AS d, AVG(y_s) AS s, AVG(w_s) AS w,
        VAR_SAMP(y_d) AS dd, VAR_SAMP(y_s) AS ss, VAR_SAMP(w_s) AS ww,
        COVAR_SAMP(y_d, y_s) AS ds, COVAR_SAMP(y_d, w_s) AS dw, COVAR_SAMP(y_s, w_s) AS sw
    FROM users GROUP BY arm
),

pooled AS (
    SELECT *, SUM(n) OVER () AS in_arms, SUM(n * (d + s)) OVER () AS arms_sent, SUM(n * w) OVER () AS arms_received,
        COALESCE(SUM(n * s) OVER () / NULLIF(SUM(n * w) OVER (), 0), 0) AS r,
        MAX(CASE WHEN arm = 'control' THEN n END) OVER () AS control_n,
        MAX(CASE WHEN arm = 'control' THEN d END) OVER () AS control_d,
        MAX(CASE WHEN arm = 'control' THEN s END) OVER () AS control_s,
        MAX(CASE WHEN arm = 'control' THEN w END) OVER () AS control_w
    FROM moments CROSS JOIN whole_log
),

differences AS (
    SELECT *, d - control_d AS delta_1, s - control_s - r * (w - control_w) AS delta_2,
        COALESCE(in_arms / traffic, in_arms + (all_views - arms_sent) / NULLIF(control_d + control_s, 0)) AS alike
    FROM pooled
),

-- With nobody treated: the direct views, and all views less the reshares, which is W(1 - Q).
untreated AS (
    SELECT *, all_views - reshares - SUM(n * delta_1) OVER () AS direct_0,
        all_views - reshares + SUM(n * delta_2) OVER () AS gap_0,
        reshares - SUM(n * (s - control_s)) OVER () AS reshares_0
    FROM differences
),

-- Senders outside the arms may only reshare. So `eligible` users send the direct views, and `resharing` of them are
-- credited with the treatment's reshares. Without such senders both are `alike`, the users who send all the views.
reach AS (
    SELECT *, CASE WHEN traffic IS NULL AND control_d > 0 THEN direct_0 / control_d ELSE alike END AS eligible,
        CASE WHEN traffic IS NOT NULL OR control_d = 0 THEN alike
            WHEN control_s = 0 THEN direct_0 / control_d
            ELSE LEAST(direct_0 / control_d, reshares_0 / control_s) END AS resharing
    FROM untreated
),

multipliers AS (
    SELECT *, direct_0 + eligible * delta_1 AS direct_1,
        CASE WHEN gap_0 > 0 THEN all_views / gap_0 END AS times_0,
        CASE WHEN gap_0 > resharing * delta_2 THEN all_views / (gap_0 - resharing * delta_2) END AS times_1
    FROM reach WHERE arm <> 'control' AND n > 1 AND control_n > 1
),

worlds AS (
    SELECT arm, delta_1, delta_2, times_0, times_1,
        direct_0 * times_0 / eligible AS level_0, direct_1 * times_1 / eligible AS level_1,
        direct_0 * times_0 * times_0 / all_views AS slope_0, direct_1 * times_1 * times_1 / all_views AS slope_1
    FROM multipliers
),

-- The gradient of level_1 - kappa * level_0 in each arm's means. kappa is 1 for the effect. With 0 and -1 as
-- well, the variances give the covariance of the two levels.
contrasts AS (
    SELECT t.arm AS treated, t.delta_1 AS own_1, t.delta_2 AS own_2, times_0, times_1, slope_0, slope_1, level_0,
        level_1, kappa, a.*,
        CASE a.arm WHEN t.arm THEN 1 WHEN 'control' THEN -1 ELSE 0 END AS side,
        a.n - CASE WHEN a.arm = 'control' THEN a.in_arms ELSE 0 END AS weight
    FROM worlds AS t CROSS JOIN (VALUES (1), (0), (-1)) AS kinds (kappa) CROSS JOIN reach AS a
),

partials AS (
    SELECT *, times_1 * side - (times_1 - kappa * times_0) * weight / eligible AS by_direct,
        slope_1 * side * resharing / eligible - (slope_1 - kappa * slope_0) * weight / eligible AS by_reshared,
        CASE WHEN traffic IS NULL THEN
            (level_1 - kappa * level_0 - times_1 * own_1 - slope_1 * own_2 * resharing / eligible) / alike
            * (n + CASE WHEN arm = 'control' THEN alike - in_arms ELSE 0 END) / NULLIF(control_d + control_s, 0)
        ELSE 0 END AS by_sent
    FROM contrasts
),

through_r AS (
    SELECT *, by_reshared
        - COALESCE(SUM(by_reshared * w) OVER (PARTITION BY treated, kappa) * n / NULLIF(arms_received, 0), 0) AS h
    FROM partials
),

-- With the covariance of the treatment and the control pooled, as p_dd, p_ss and so on.
gradients AS (
    SELECT *, by_direct + by_sent AS gd, h + by_sent AS gs, -r * h AS gw,
        SUM(ABS(side) * (n - 1)) OVER arms AS p_n,
        SUM(ABS(side) * (n - 1) * dd) OVER arms AS p_dd, SUM(ABS(side) * (n - 1) * ss) OVER arms AS p_ss,
        SUM(ABS(side) * (n - 1) * ww) OVER arms AS p_ww, SUM(ABS(side) * (n - 1) * ds) OVER arms AS p_ds,
        SUM(ABS(side) * (n - 1) * dw) OVER arms AS p_dw, SUM(ABS(side) * (n - 1) * sw) OVER arms AS p_sw
    FROM through_r
    WINDOW arms AS (PARTITION BY treated, kappa)
),

noises AS (
    SELECT treated, level_0, level_1, kappa, is_pooled,
        CASE WHEN is_pooled AND side <> 0 THEN
            (gd * gd * p_dd + gs * gs * p_ss + gw * gw * p_ww + 2 * (gd * gs * p_ds + gd * gw * p_dw + gs * gw * p_sw))
            / p_n
        ELSE gd * gd * dd + gs * gs * ss + gw * gw * ww + 2 * (gd * gs * ds + gd * gw * dw + gs * gw * sw)
        END / n AS noise
    FROM gradients CROSS JOIN (VALUES (FALSE), (TRUE)) AS kinds (is_pooled)
),

covariances AS (
    SELECT treated, MAX(level_0) AS level_0,
        CASE WHEN ABS(MAX(level_1)) < 1e-12 * MAX(level_0) THEN 0 ELSE MAX(level_1) END AS level_1,  -- but for rounding
        SUM(CASE WHEN kappa = 1 AND NOT is_pooled THEN noise END) AS usual,
        SUM(CASE WHEN kappa = 0 THEN noise END) AS v_1, SUM(-kappa * noise) / 4 AS v_01,
        SUM(CASE WHEN kappa = 0 THEN -noise ELSE noise / 2 END) AS v_0
    FROM noises GROUP BY treated, is_pooled
),

defined AS (
    SELECT *, 1.959963984540054e0 AS z, SQRT(MAX(CASE WHEN usual > 0 THEN usual END) OVER (PARTITION BY treated)) AS se
    FROM covariances
),

-- The end of an interval that lies away from zero is taken on the log scale.
stretched AS (
    SELECT *, CASE WHEN level_0 > 0 AND level_1 > 0 THEN LEAST(z * se / GREATEST(level_0, level_1), 2e0) END AS log_width
    FROM defined WHERE se > 0
),

sides AS (
    SELECT *, z * CASE WHEN level_1 < level_0 AND log_width > 0 THEN (EXP(log_width) - 1) / log_width ELSE 1 END AS below,
        z * CASE WHEN level_1 >= level_0 AND log_width > 0 THEN (EXP(log_width) - 1) / log_width ELSE 1 END AS above,
        level_1 * level_1 * v_0 - 2 * level_1 * level_0 * v_01 + level_0 * level_0 * v_1 AS spread,
        v_0 * v_1 - v_01 * v_01 AS determinant
    FROM stretched
),

-- Fieller's interval of the ratio r lies between the roots of (level_1 - r * level_0)^2 = z^2 * its variance.
roots AS (
    SELECT *, level_0 * level_0 - above * above * v_0 AS curvature,
        level_1 * level_0 - above * above * v_01 + above * SQRT(GREATEST(spread - above * above * determinant, 0)) AS reach,
        CASE WHEN level_1 >= 0 AND level_1 * level_1 <= below * below * v_1 THEN 0
            WHEN level_1 >= 0 OR level_0 * level_0 > below * below * v_0 THEN
                (level_1 * level_0 - below * below * v_01 - below * SQRT(GREATEST(spread - below * below * determinant, 0)))
                / NULLIF(level_0 * level_0 - below * below * v_0, 0)
        END AS low
    FROM sides
),

intervals AS (
    SELECT treated, MAX(level_0) AS level_0, MAX(level_1) AS level_1, MAX(se) AS se,
        MAX(below) AS below, MAX(above) AS above,
        CASE WHEN MAX(level_0) > 0 AND COUNT(low) = 2 THEN MIN(low) END AS ratio_low,
        CASE WHEN MAX(level_0) > 0 AND MIN(curvature) > 0 THEN MAX(reach / NULLIF(curvature, 0)) END AS ratio_high
    FROM roots GROUP BY treated
),

effects AS (
    SELECT arm, level_0 AS control_impact, level_1 AS impact, level_1 - level_0 AS effect, se, below, above,
        level_1 / NULLIF(level_0, 0) AS ratio, ratio_low, ratio_high, ABS(level_1 - level_0) / se / SQRT(2) AS x
    FROM moments LEFT JOIN intervals ON treated = arm WHERE arm <> 'control'
),

-- The p-value is erfc(x). Neither engine has it, so its integral is summed by the trapezoid rule with step 1/2,
-- whose error is known in closed form; what remains is below 1e-12.
tails AS (
    SELECT arm, control_impact, impact, effect, se, ratio, ratio_low, ratio_high, x, below, above,
        SUM(EXP(-k * k / 4e0) / (k * k / 4e0 + x * x)) AS terms
    FROM effects CROSS JOIN (VALUES (1), (2), (3), (4), (5), (6), (7), (8), (9), (10), (11), (12)) AS steps (k)
    GROUP BY arm, control_impact, impact, effect, se, ratio, ratio_low, ratio_high, x, below, above
)

SELECT arm, control_impact AS control, impact AS treatment, effect, se,
    effect - below * se AS ci_low, effect + above * se AS ci_high,
    CASE WHEN x < 1e-3 THEN 1 - 2 * (x - x * x * x / 3) / SQRT(PI())
        ELSE x / PI() * EXP(-x * x) * (1 / (2 * x * x) + terms)
            - CASE WHEN x < 2 * PI() THEN 2 / (EXP(4 * PI() * x) - 1) ELSE 0 END
    END AS p_value,
    ratio - 1 AS relative, ratio_low - 1 AS relative_ci_low, ratio_high - 1 AS relative_ci_high
FROM tails
ORDER BY arm
