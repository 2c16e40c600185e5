"""How often each check speaks up on healthy experiments: python -m benchmarks.quiet_checks [EXPERIMENTS]

Each is simulated with settings of its own. Whole cascades are then left out by the day on which they begin, which gives
the log a weekly rhythm and growth. Some have a traffic ramp, visitors, or people who reopen links. Each user has a
team, and is in a second experiment. Each platform also has a shop, whose revenue is a guardrail.
"""

import datetime as dt
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import flywheel_spark
from flywheel_spark import engine
from flywheel_spark.simulate.log import write_log
from flywheel_spark.simulate.scenario import Scenario


def scenario_of(rng: np.random.Generator) -> Scenario:
    arrival = rng.random()
    return Scenario(
        users=int(rng.choice([3000, 10_000])),
        contents=200,
        graph=["barabasi_albert", "watts_strogatz"][rng.integers(2)],
        receptivity=float(rng.choice([0.2, 0.4])),
        delta=float(rng.choice([0, 0.5])),
        start=dt.date(2026, 11, 1) + dt.timedelta(int(rng.integers(7))),
        days=int(rng.choice([7, 10, 14, 28])),
        pre_period_days=int(rng.choice([0, 7])),
        staggered=bool(arrival < 0.25),
        rollout="ramp" if arrival > 0.75 else None,
        visitors=float(rng.choice([0, 0.4])),
    )


def with_rhythm(events: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Weekends have 0.5 to 1.5 times a weekday's cascades, and each day has up to 3% more than the last."""
    by_id = events.set_index("event_id")
    root = by_id.index.to_series()
    while (above := root.map(by_id.parent_event_id)).notna().any():
        root = above.fillna(root).astype("int64")
    began = root.map(by_id.event_time)
    rate = (
        np.where(began.dt.day_of_week >= 5, rng.uniform(0.5, 1.5), 1)
        * rng.uniform(1, 1.03) ** (began - began.min()).dt.days
    )
    return events[(rng.random(root.max() + 1)[root] < rate / rate.max()).to_numpy()]


def with_reopened_links(events: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """In half of the logs, some receivers open each link several times."""
    habit = rng.gamma(0.3, 1, events.receiver_id.max() + 1) * rng.integers(2)
    again = events.loc[events.index.repeat(rng.poisson(habit[events.receiver_id]))]
    times = again.event_time + pd.to_timedelta(rng.integers(1, 600, len(again)), unit="s")
    ids = events.event_id.max() + 1 + np.arange(len(again))
    return pd.concat([events, again.assign(event_id=ids, event_time=times)])


def with_company(assignments: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    own = assignments.assign(team=rng.integers(0, 200, len(assignments)), experiment_id="own")
    return pd.concat([own, own.assign(experiment_id="other", arm=rng.choice(["a", "b"], len(own)))])


def shop_orders(assignments: pd.DataFrame, scenario: Scenario, rng: np.random.Generator) -> pd.DataFrame:
    """A few heavy buyers place many orders. Some orders are refunded or tests, and some of the buyers are in no arm.

    In half of the shops the treatment raises the amounts. Some tables have a row for each line of an order.
    """
    users = np.append(assignments.user_id, -1 - np.arange(len(assignments) // 10))
    habit = rng.lognormal(0, rng.uniform(0.5, 1.5), len(users))
    buyers = np.repeat(users, rng.poisson(habit / habit.mean() * 10 ** rng.uniform(-1.3, 0.3)))
    start = pd.Timestamp(scenario.start, tz="UTC")
    seconds = rng.uniform(-scenario.pre_period_days, scenario.days, len(buyers)) * 86_400
    orders = pd.DataFrame({"user_id": buyers, "event_time": start + pd.to_timedelta(seconds.astype(int), unit="s")})
    is_refunded = rng.random(len(orders)) < rng.uniform(0, 0.12)
    orders["status"] = np.where(is_refunded, "refunded", "paid")
    orders["is_test"] = rng.random(len(orders)) < rng.choice([0, 0.005])

    lines = 1 + rng.poisson(rng.choice([0, 1.0]), len(orders))
    orders = orders.loc[orders.index.repeat(lines)].rename_axis("order_id").reset_index()
    prices = rng.lognormal(3, rng.uniform(0.4, 1.2), int(rng.choice([20, 2000]))).round() + 0.99
    treated = assignments[assignments.arm == "treatment"].set_index("user_id")
    began = orders.user_id.map(treated.get("assigned_at", pd.Series(start, treated.index)))
    is_raised = (orders.event_time >= began) & (orders.event_time >= start)
    return orders.assign(amount=rng.choice(prices, len(orders)) * np.where(is_raised, rng.choice([1, 1.05]), 1))


def alerts(seed: int) -> list[str]:
    rng = np.random.default_rng(seed)
    scenario = scenario_of(rng)
    with tempfile.TemporaryDirectory() as folder:
        write_log(scenario, seed, folder)
        events, assignments = (pd.read_parquet(Path(folder, name)) for name in ("events", "assignments"))
    tables = with_reopened_links(with_rhythm(events, rng), rng), with_company(assignments, rng)
    orders = shop_orders(assignments, scenario, rng)
    result = flywheel_spark.analyze(
        *tables,
        experiment="own",
        segments=["segment"],
        enrolment="rollout" if scenario.rollout else "exposure",
        start=scenario.start,
        end=scenario.start + dt.timedelta(scenario.days - 1),
        pre_period_days=scenario.pre_period_days,
        metrics={
            "watch_time": "watch_seconds",
            "revenue": {"table": orders, "column": "amount"},
            "buyers": {"table": orders, "aggregate": "any"},
        },
        guardrails={"revenue": 0.1},
        trend=False,
    )
    return [check["name"] for check in result.to_dict()["checks"] if check["status"] != "ok"]


if __name__ == "__main__":
    engine.session("sail")
    found = [alerts(seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 200)]
    for name, count in Counter(name for names in found for name in names).most_common():
        print(
            f"{name}: {count} of {len(found)}, at seeds {[seed for seed, names in enumerate(found) if name in names]}"
        )
    print(f"any check: {sum(map(bool, found))} of {len(found)}")
