-- The flywheel estimate of share_views, from the log to the p-value (Cheng, Li, Wang and Si, KDD 2026).
-- It runs unchanged on Spark SQL and DuckDB, and gives one row per treatment arm, with nulls where the estimate
-- is undefined. It reads `events` and `assignments` as tables.sql defines them: make them views that select your
-- window and your experiment. Intervals are at 95%.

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

moments AS (
    SELECT arm, COUNT(*) AS n, AVG(y_d) AS d, AVG(y_s) AS s, AVG(w_s) AS w,
        CASE WHEN SUM(w_s) > SUM(y_s) AND COUNT(*) > 1 THEN AVG(w_s) - AVG(y_s) END AS gap,
        VAR_SAMP(y_d) AS dd, VAR_SAMP(y_s) AS ss, VAR_SAMP(w_s) AS ww,
        COVAR_SAMP(y_d, y_s) AS ds, COVAR_SAMP(y_d, w_s) AS dw, COVAR_SAMP(y_s, w_s) AS sw
    FROM users GROUP BY arm
),

gradients AS (
    SELECT *, w / gap AS gd, d * w / (gap * gap) AS gs, -d * s / (gap * gap) AS gw FROM moments
),

-- Windows, not a self-join, so that no engine computes the moments twice.
paired AS (
    SELECT *, d * w / gap AS impact,
        MAX(CASE WHEN arm = 'control' THEN d * w / gap END) OVER () AS control_impact,
        MAX(CASE WHEN arm = 'control' THEN n END) OVER () AS c_n,
        MAX(CASE WHEN arm = 'control' THEN gd END) OVER () AS c_gd,
        MAX(CASE WHEN arm = 'control' THEN gs END) OVER () AS c_gs,
        MAX(CASE WHEN arm = 'control' THEN gw END) OVER () AS c_gw,
        MAX(CASE WHEN arm = 'control' THEN dd END) OVER () AS c_dd,
        MAX(CASE WHEN arm = 'control' THEN ss END) OVER () AS c_ss,
        MAX(CASE WHEN arm = 'control' THEN ww END) OVER () AS c_ww,
        MAX(CASE WHEN arm = 'control' THEN ds END) OVER () AS c_ds,
        MAX(CASE WHEN arm = 'control' THEN dw END) OVER () AS c_dw,
        MAX(CASE WHEN arm = 'control' THEN sw END) OVER () AS c_sw
    FROM gradients
),

-- Each arm's gradient on the covariance of the treatment's users, and on that of the control's.
forms AS (
    SELECT arm, control_impact, impact, n, c_n, (n - 1e0) / NULLIF(n + c_n - 2, 0) AS share,
        gd * gd * dd + gs * gs * ss + gw * gw * ww + 2 * (gd * gs * ds + gd * gw * dw + gs * gw * sw) AS t_on_t,
        gd * gd * c_dd + gs * gs * c_ss + gw * gw * c_ww
            + 2 * (gd * gs * c_ds + gd * gw * c_dw + gs * gw * c_sw) AS t_on_c,
        c_gd * c_gd * dd + c_gs * c_gs * ss + c_gw * c_gw * ww
            + 2 * (c_gd * c_gs * ds + c_gd * c_gw * dw + c_gs * c_gw * sw) AS c_on_t,
        c_gd * c_gd * c_dd + c_gs * c_gs * c_ss + c_gw * c_gw * c_ww
            + 2 * (c_gd * c_gs * c_ds + c_gd * c_gw * c_dw + c_gs * c_gw * c_sw) AS c_on_c
    FROM paired WHERE arm <> 'control'
),

-- The variances of the two levels: as usual, and with the covariance of both arms pooled.
noises AS (
    SELECT arm, control_impact, impact, 1.959963984540054e0 AS z,
        CASE WHEN t_on_t / n + c_on_c / c_n > 0 THEN SQRT(t_on_t / n + c_on_c / c_n) END AS se,
        CASE WHEN is_pooled THEN share * t_on_t + (1 - share) * t_on_c ELSE t_on_t END / n AS v_1,
        CASE WHEN is_pooled THEN share * c_on_t + (1 - share) * c_on_c ELSE c_on_c END / c_n AS v_0
    FROM forms CROSS JOIN (VALUES (FALSE), (TRUE)) AS kinds (is_pooled)
),

-- Fieller's interval of the ratio r lies between the roots of (impact - r * control_impact)^2 = z^2 (v_1 + r^2 v_0).
quadratics AS (
    SELECT *, control_impact * control_impact - z * z * v_0 AS curvature, impact * impact - z * z * v_1 AS at_zero,
        CASE WHEN se > 0 AND control_impact > 0 THEN impact * control_impact + z * SQRT(GREATEST(
            impact * impact * v_0 + control_impact * control_impact * v_1 - z * z * v_0 * v_1, 0)) END AS reach
    FROM noises
),

scaled AS (
    SELECT arm, control_impact, impact, se, z, ABS(impact - control_impact) / se / SQRT(2) AS x,
        CASE WHEN se > 0 THEN impact - control_impact END AS effect,
        CASE WHEN se > 0 THEN impact / NULLIF(control_impact, 0) END AS ratio,
        MIN(CASE WHEN at_zero > 0 THEN at_zero / reach ELSE 0 * reach END) AS ratio_low,
        CASE WHEN MIN(curvature) > 0 THEN MAX(reach / NULLIF(curvature, 0)) END AS ratio_high
    FROM quadratics GROUP BY arm, control_impact, impact, se, z
),

-- The p-value is erfc(x). Neither engine has it, so its integral is summed by the trapezoid rule with step 1/2,
-- whose error is known in closed form; what remains is below 1e-12.
tails AS (
    SELECT arm, control_impact, impact, effect, se, ratio, ratio_low, ratio_high, x, z,
        SUM(EXP(-k * k / 4e0) / (k * k / 4e0 + x * x)) AS terms
    FROM scaled CROSS JOIN (VALUES (1), (2), (3), (4), (5), (6), (7), (8), (9), (10), (11), (12)) AS steps (k)
    GROUP BY arm, control_impact, impact, effect, se, ratio, ratio_low, ratio_high, x, z
)

SELECT arm, control_impact AS control, impact AS treatment, effect, se,
    effect - z * se AS ci_low, effect + z * se AS ci_high,
    CASE WHEN x < 1e-3 THEN 1 - 2 * (x - x * x * x / 3) / SQRT(PI())
        ELSE x / PI() * EXP(-x * x) * (1 / (2 * x * x) + terms)
            - CASE WHEN x < 2 * PI() THEN 2 / (EXP(4 * PI() * x) - 1) ELSE 0 END
    END AS p_value,
    ratio - 1 AS relative, ratio_low - 1 AS relative_ci_low, ratio_high - 1 AS relative_ci_high
FROM tails
ORDER BY arm
