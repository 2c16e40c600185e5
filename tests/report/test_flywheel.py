import pytest

from flywheel_spark.report.breakdowns import Launch, Wheel, launches


def test_the_two_parts_add_up_to_the_difference_in_totals(document):
    launch = launches(document())["treatment"]
    assert (launch.before.total, launch.after.total) == pytest.approx((0.8 / 0.8, 0.9 / 0.75))
    parts = launch.from_direct, launch.from_multiplier
    assert parts == pytest.approx((0.1 * (5 / 4 + 4 / 3) / 2, (4 / 3 - 5 / 4) * 0.85))
    assert sum(parts) == pytest.approx(launch.effect)


def test_parts_that_pull_against_each_other_have_no_shares():
    def share(after):
        return Launch("anchored", Wheel([1, 1]), Wheel(after)).direct_share

    assert (share([2, 2]), share([2, 1]), share([1, 1])) == (1, None, None)


def test_results_without_cascades_show_the_papers_and_never_a_treatment_for_the_control(document, row):
    assert launches(document(log=None, cascades={}))["treatment"].effect == pytest.approx(0.2)
    endless = {"control": {"q": 1.2, "multiplier": None}}
    assert launches(document(row(arm="a"), row(arm="b"), arms=endless, log=None, cascades={})) == {}
