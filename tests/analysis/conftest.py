import pytest

import flywheel_spark
from tests.support import random_log


@pytest.fixture(scope="package")
def log():
    return random_log()


@pytest.fixture(scope="package")
def analyze(spark):
    return lambda events, assignments, **options: flywheel_spark.analyze(
        events, assignments, **{"trend": False} | options
    ).to_dict()


@pytest.fixture(scope="package")
def plain(analyze, log):
    return analyze(*log)
