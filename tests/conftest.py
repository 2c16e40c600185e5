import os

import pytest

from flywheel_spark import engine

ENGINE = os.environ.get("FLYWHEEL_TEST_ENGINE", "spark")


@pytest.fixture(scope="session")
def spark():
    """The product's own local session. Its time zone is one that no test uses, since it must change nothing."""
    # Tiny inputs finish before the optimising compiler pays for itself.
    os.environ.setdefault("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1")
    session = engine.session(ENGINE)
    if ENGINE == "spark":
        session.conf.set("spark.sql.shuffle.partitions", "2")
        session.conf.set("spark.sql.session.timeZone", "Pacific/Chatham")
    return session
