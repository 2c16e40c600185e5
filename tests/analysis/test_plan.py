import numpy as np
import pytest

import flywheel_spark
from tests.support import random_log


@pytest.fixture
def with_visitors():
    """Half of the views that nobody passes on go to visitors, who each see one."""
    events, assignments = random_log(users=1000, roots=5000)
    last = ~events.event_id.isin(events.parent_event_id.dropna()) & (events.event_id % 2 == 0)
    events.loc[last, "receiver_id"] = 10_000 + np.arange(last.sum())
    return events, assignments


def test_the_users_needed_for_a_lift_are_those_that_detect_it(spark, with_visitors):
    plan = flywheel_spark.plan(*with_visitors, lift=0.4, days=[1, 4, 30])
    one_day, four_days, too_long = plan.to_dict()["needs"]
    assert one_day["users"] > four_days["users"]
    assert (too_long["users"], "only 4 full days" in too_long["reason"]) == (None, True)
    (checked,) = flywheel_spark.plan(*with_visitors, days=[4], shares=[four_days["share"]]).to_dict()["rows"]
    assert checked["detectable"] == pytest.approx(0.4)
    assert "To find a lift of 40% in share_views, test" in repr(plan)
    assert "All users are too few" in flywheel_spark.plan(*with_visitors, lift=0.01).to_html()


def test_visitors_are_not_counted(spark, with_visitors):
    events, assignments = with_visitors

    def everyone(*tables, **keys):
        return flywheel_spark.plan(*tables, days=[4], shares=[1], **keys).to_dict()["rows"][0]["users"]

    assert events.receiver_id.nunique() > 3000
    assert everyone(events, assignments) == 1000
    assert everyone(events, assignments[:500]) == pytest.approx(1000, rel=0.1)
    begun = events[(events.event_time.dt.day <= 28) & events.parent_event_id.isna()]
    assert everyone(events) == begun.sender_id.nunique()
    assert everyone(events, population=1000) == 1000
