-- The input and result tables, in types that Spark SQL and DuckDB share. Add your own USING and PARTITIONED BY.
-- Ids may also be STRING. docs/reference/inputs.md and docs/reference/outputs.md describe every column.

-- One row per share-induced view.
CREATE TABLE events (
    event_id BIGINT,
    parent_event_id BIGINT,     -- the sender's own view; null when the sender discovered the content
    sender_id BIGINT,
    receiver_id BIGINT,
    content_id BIGINT,
    event_time TIMESTAMP,
    watch_seconds DOUBLE,       -- an example of a valued metric
    dt DATE
);

-- One row per user and experiment.
CREATE TABLE assignments (
    experiment_id STRING,
    user_id BIGINT,
    arm STRING,
    assigned_at TIMESTAMP,
    country STRING              -- an example of a segment
);

-- results.parquet: one row per experiment, date, metric, estimator, arm and segment.
CREATE TABLE results (
    schema_version INT,
    experiment STRING,
    date DATE,
    start DATE,
    metric STRING,
    estimator STRING,
    arm STRING,
    segment STRING,
    status STRING,
    reason STRING,
    control DOUBLE,
    treatment DOUBLE,
    effect DOUBLE,
    se DOUBLE,
    ci_low DOUBLE,
    ci_high DOUBLE,
    p_value DOUBLE,
    relative DOUBLE,
    relative_ci_low DOUBLE,
    relative_ci_high DOUBLE,
    headline BOOLEAN,
    p_holm DOUBLE,
    sequential_ci_low DOUBLE,
    sequential_ci_high DOUBLE,
    sequential_relative_ci_low DOUBLE,
    sequential_relative_ci_high DOUBLE,
    sequential_p_value DOUBLE,
    sequential_p_holm DOUBLE,
    decision STRING,
    decision_reason STRING
);
