"""An Airflow DAG for the daily job. It needs apache-airflow-providers-apache-spark and a Spark connection."""

import datetime as dt

import pendulum
from airflow import DAG
from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.timetables.interval import CronDataIntervalTimetable

HOME = "/opt/flywheel"
ZONE = "America/New_York"  # the configuration's timezone

with DAG(
    dag_id="flywheel_daily",
    # A run starts at 06:30, and its data interval starts on the day before: the last full day.
    schedule=CronDataIntervalTimetable("30 6 * * *", timezone=ZONE),
    start_date=pendulum.datetime(2026, 11, 1, tz=ZONE),
    catchup=False,
    max_active_runs=1,
    default_args={"retries": 1, "retry_delay": dt.timedelta(minutes=30)},
) as dag:
    SparkSubmitOperator(
        task_id="report",
        application=f"{HOME}/jobs/daily.py",
        py_files=f"{HOME}/dist/flywheel_spark.zip",
        application_args=[
            *("--config", f"{HOME}/production.toml", "--strict"),
            *("--as-of", f"{{{{ data_interval_start.in_timezone('{ZONE}').to_date_string() }}}}"),
        ],
    )
