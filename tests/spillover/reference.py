"""A simulated experiment as tables, and the estimator written a second time, contact by contact, in plain pandas."""

import math
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from flywheel_spark.simulate.experiment import draw_sessions, run_experiment
from flywheel_spark.simulate.log import assignments_table, event_tables, sessions_table
from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.simulate.world import build_world
from tests.support import gradient

START = pd.Timestamp("2026-11-01", tz="UTC")
SETTINGS = {"start": "2026-11-01", "end": "2026-11-04", "pre_period_days": 4, "spillover": True, "trend": False}
SCENARIO = {
    "users": 6000,
    "contents": 50,
    "graph": "watts_strogatz",
    "degree": 10,
    "close_contacts": 2,
    "active_friends": True,
    "receptivity": 0.4,
    "delta": 1.0,
    "exposure": 0.9,
    "days": 4,
    "pre_period_days": 4,
    "lag_hours": 0.1,
    "loop": 0.3,
    "worth": 2.0,
    "own_lift": -0.2,
}


@cache
def simulated(**changes):
    world, rng = build_world(Scenario(**SCENARIO | changes), 0), np.random.default_rng(0)
    run = run_experiment(world, rng)
    return world, run, draw_sessions(world, run, rng)


def log(**changes):
    """Events, assignments and sessions."""
    world, run, sessions = simulated(**changes)
    ids = pa.array(np.arange(1, world.network.users + 1))
    events = pa.concat_tables(event_tables(world, run, ids, np.random.default_rng(1)).values())
    found = events, assignments_table(world, run, ids), sessions_table(world, sessions, ids)
    return tuple(table.to_pandas() for table in found)


def totals(events, sessions):
    direct = events.parent_event_id.isna()
    columns = {
        "w_s": events.groupby("receiver_id").size(),
        "y_d": events[direct].groupby("sender_id").size(),
        "y_s": events[~direct].groupby("sender_id").size(),
        "own": sessions.groupby("user_id").minutes.sum(),
    }
    return pd.DataFrame(columns).fillna(0)


def vectors(events, assignments, sessions):
    """One row per user in an arm, and the log's totals."""
    earlier = events[events.event_time < START]
    now = totals(events[events.event_time >= START], sessions[sessions.event_time >= START])
    before = totals(earlier, sessions[sessions.event_time < START])
    arm = assignments.set_index("user_id").arm

    receivers, outcomes = before.index[before.w_s > 0], ["w_s", "y_d", "own"]
    indicators = pd.get_dummies(arm[~arm.isin(["control", "holdout"])]).astype(float).reindex(receivers).fillna(0)
    design = np.column_stack([np.ones(len(receivers)), indicators, before.loc[receivers, outcomes]])
    values = now.reindex(receivers).fillna(0)[outcomes]
    residuals = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]

    contacts = earlier.groupby(["sender_id", "receiver_id"]).size()
    weights = contacts / np.sqrt(contacts.groupby("sender_id").transform("sum"))
    weighted = residuals.loc[weights.index.get_level_values("receiver_id")].mul(weights.to_numpy(), axis=0)
    sums = weighted.groupby(weights.index.get_level_values("sender_id")).sum().add_prefix("c_")
    members = arm[arm != "holdout"].to_frame()
    return members.join(now).join(sums).fillna(0), now.sum()


def expected(table, logged, figure, arm="treatment"):
    """The effect and standard error of "loop", "worth", "views" or "minutes"."""
    labels, names = list(table.arm.unique()), list(table.columns.drop("arm"))
    rows = {label: table.loc[table.arm == label, names].to_numpy(float) for label in labels}
    sizes = {label: len(own) for label, own in rows.items()}
    views = logged.y_d + logged.y_s

    def users_like_the_control(columns):
        others = logged[columns].sum() - table[columns].to_numpy().sum()
        return len(table) + others / table.loc[table.arm == "control", columns].mean().sum()

    direct, reshared, both = map(users_like_the_control, (["y_d"], ["y_s"], ["y_d", "y_s"]))
    corrections = np.array([direct, min(direct, reshared)]) / both

    def effect(flat):
        mean = {label: pd.Series(own, names) for label, own in zip(labels, flat.reshape(len(labels), -1), strict=True)}
        gap = {label: own - mean["control"] for label, own in mean.items()}
        pooled = sum(sizes[label] * own for label, own in mean.items())
        loop, worth = gap[arm].c_y_d / gap[arm].c_w_s, gap[arm].c_own / gap[arm].c_w_s

        def added(label):
            own = gap[label]
            return np.array([own.y_d - loop * own.w_s, own.y_s - pooled.y_s / pooled.w_s * own.w_s])

        def total(direct, reshared):
            multiplier = 1 / (1 - reshared / views)
            return (direct - loop * views) * multiplier / (1 - loop * multiplier)

        untreated = np.array([logged.y_d, logged.y_s]) - sum(sizes[label] * added(label) for label in labels)
        usual = views - sum(sizes[label] * (gap[label].y_d + gap[label].y_s) for label in labels)
        eligible = usual / (mean["control"].y_d + mean["control"].y_s)
        more = total(*(untreated + eligible * corrections * added(arm))) - total(*untreated)
        more /= corrections[0] * eligible
        minutes = gap[arm].own + worth * (more - gap[arm].w_s)
        return {"loop": loop, "worth": worth, "views": more, "minutes": minutes}[figure]

    at = np.concatenate([rows[label].mean(axis=0) for label in labels])
    slopes = gradient(effect, at).reshape(len(labels), -1)
    variance = sum(np.var(rows[label] @ own, ddof=1) / sizes[label] for label, own in zip(labels, slopes, strict=True))
    return pytest.approx((effect(at), math.sqrt(variance)), rel=1e-8)
