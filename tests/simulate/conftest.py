import pytest

from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.simulate.world import build_world


@pytest.fixture
def small():
    """Makes scenarios that run in milliseconds."""
    return lambda **settings: Scenario(**{"users": 2000, "contents": 50, "degree": 10} | settings)


@pytest.fixture
def world(small):
    return lambda **settings: build_world(small(**settings), seed=1)
