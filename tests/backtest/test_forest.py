"""The planted truth, against enumeration and against many thinnings."""

import itertools

import numpy as np
import pytest
from scipy import stats

from flywheel_spark.backtesting.forest import Rows, Thinning, grow_forest
from flywheel_spark.backtesting.scoring import score, trusted
from tests.support import deep_log

#  event, parent, sender, receiver, content
VIEWS = [
    (1, 0, 1, 2, 7),
    (2, 0, 1, 3, 7),
    (3, 0, 1, 4, 8),
    (4, 1, 2, 5, 7),
    (5, 1, 2, 6, 7),
    (6, 4, 5, 1, 7),
    (7, 6, 1, 3, 7),
]
ADRIFT = [(8, 99, 9, 10, 7), (9, 8, 10, 11, 7), (10, 11, 12, 13, 7), (11, 10, 13, 12, 7)]
THINNINGS = [Thinning(0.7, on, unit) for on in ("all", "direct", "reshares") for unit in ("share", "view")]


def forest_of(views, listed=None):
    event, parent, sender, receiver, content = np.array(views).T
    return grow_forest(Rows(event, event > 0, parent, parent > 0, sender, receiver, content, parent == 0), listed)


def test_orphans_and_cycles_are_dropped_with_their_users():
    forest = forest_of(ADRIFT + VIEWS[::-1])
    assert (forest.views.users, forest.views.depth.tolist()) == (6, [1, 1, 1, 2, 2, 3, 4])
    assert len(set(forest.share)) == 5


def test_a_long_chain_keeps_its_depths():
    chain = [(event, event - 1, event, event + 1, 0) for event in range(1, 3001)]
    assert forest_of(chain).views.depth.tolist() == list(range(1, 3001))


@pytest.mark.parametrize("listed", [None, [1, 5]])
@pytest.mark.parametrize("thinning", THINNINGS, ids=str)
def test_the_truth_is_the_mean_over_every_outcome(thinning, listed):
    def unit(view):
        event, parent, sender, _, content = view
        at_risk = {"all": True, "direct": not parent, "reshares": parent}[thinning.on] and (
            not listed or sender in listed
        )
        return None if not at_risk else event if thinning.unit == "view" else (sender, parent, content)

    units, mean = list({unit(view) for view in VIEWS} - {None}), 0
    for kept in itertools.product([True, False], repeat=len(units)):
        alive = {0}
        for view in VIEWS:
            if view[1] in alive and (unit(view) is None or kept[units.index(unit(view))]):
                alive.add(view[0])
        mean += (len(alive) - 1) * 0.7 ** sum(kept) * 0.3 ** (len(kept) - sum(kept))
    assert forest_of(VIEWS, listed).expected_untreated(thinning) == pytest.approx(mean)


@pytest.fixture(scope="module")
def large():
    events = deep_log()[0].fillna({"parent_event_id": 0})
    return forest_of(
        events[["event_id", "parent_event_id", "sender_id", "receiver_id", "content_id"]].astype(int), range(400)
    )


@pytest.mark.parametrize("thinning", THINNINGS, ids=str)
def test_the_truth_is_the_mean_of_many_thinnings_and_the_treated_lose_nothing(large, thinning):
    rng, nobody = np.random.default_rng(0), np.zeros(large.views.users, bool)
    survivors = [large.thinned(thinning, nobody, rng).sum() for _ in range(300)]
    assert np.mean(survivors) == pytest.approx(large.expected_untreated(thinning), abs=4 * stats.sem(survivors))
    assert large.thinned(thinning, ~nobody, rng).all()


def outcomes(name, bias, spread, half_width, defined=400):
    effects = 1 + bias + spread * stats.norm.ppf((np.arange(defined) + 0.5) / defined)
    return [{name: [one, one - half_width, one + half_width]} for one in effects] + [{}] * (400 - defined)


def test_an_estimator_is_trusted_for_its_error_unless_it_has_a_clear_fault():
    found = {
        name: score(name, outcomes(name, *figures), truth=1, alpha=0.05)
        for name, figures in {
            "dm": (-0.3, 0.01, 1),
            "dm_fo": (0, 0.1, 0.1),
            "flywheel": (0, 0.1, 0.2, 200),
            "anchored": (0, 0.5, 1),
            "anchored_capped": (-0.05, 0.3, 0.6),
        }.items()
    }
    assert "too low by 30%" in found["dm"].objection
    assert "only 68%" in found["dm_fo"].objection
    assert ("no estimate in 50%" in found["flywheel"].objection, found["flywheel"].power) == (True, 0.5)
    assert trusted(list(found.values())) == "anchored_capped"
    close = score("dm_fo", outcomes("dm_fo", -0.1, 0.1, 0.3), truth=1, alpha=0.05)
    assert (trusted([close, found["anchored"]]), trusted([close, found["dm"]])) == ("anchored", "dm_fo")
    assert trusted([found["dm"], found["flywheel"]]) is None
