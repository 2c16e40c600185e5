"""The anchored estimator written a second time, generation by generation, in plain pandas."""

import math

import numpy as np
import pandas as pd
import pytest

from tests.support import gradient


def with_depth(events):
    """From the parents among these events. A reshare whose parent is not among them has depth 2."""
    parents = dict(zip(events.event_id, events.parent_event_id, strict=True))

    def depth(event):
        parent = parents[event]
        return 1 if pd.isna(parent) else 1 + depth(parent) if parent in parents else 2

    return events.assign(depth=events.event_id.map(depth))


def columns(events, users, generations):
    """By user: y_1 to y_(K+1), w_1 to w_K, o_d and o_s."""
    depth = events.depth if generations > 1 else 1 + events.parent_event_id.notna()
    sent, received = depth.clip(upper=generations + 1), depth.clip(upper=generations)
    found = {f"y{at}": events[sent == at].groupby("sender_id").size() for at in range(1, generations + 2)}
    found |= {f"w{at}": events[received == at].groupby("receiver_id").size() for at in range(1, generations + 1)}
    found |= {
        name: events[side].groupby("sender_id").watch_seconds.sum()
        for name, side in (("od", depth == 1), ("os", depth > 1))
    }
    return pd.DataFrame(found).reindex(users).fillna(0.0)


def capped(table, quantile):
    sent = table.filter(regex="^y").sum(axis=1)
    limit = np.quantile(sent[sent > 0], quantile, method="inverted_cdf")
    own = table.filter(regex="^[yo]")
    cut = own.mul(np.minimum(1, limit / sent.clip(lower=1)), axis=0)
    return table.assign(**cut * own.sum() / cut.sum()), limit


def levels(means, sizes, totals, generations, traffic=None, arm=1, valued=False, segment=None, at=None):
    """The levels with nobody treated and after a launch. Row 0 of `means` is the control's.

    `segment` is a launch to some users alone: their share of all, and their own means. c_1 and c_s are found `at`
    other means, if those are given, so that a gradient takes them as constants.
    """
    k, pooled = generations, sizes @ means / sizes.sum()

    def differences(means):
        gap = means - means[0]
        found = gap[:, [*range(k + 1), -2, -1]].copy()
        found[:, 1 : k + 1] -= pooled[1 : k + 1] / pooled[k + 1 : 2 * k + 1] * gap[:, k + 1 : 2 * k + 1]
        found[:, -1] -= pooled[-1] / pooled[1 : k + 1].sum() * gap[:, 1 : k + 1].sum(axis=1)
        return found

    views, sent = totals[: k + 1].sum(), means[:, : k + 1].sum(axis=1)
    eligible = sizes.sum() / traffic if traffic else sizes.sum() + (views - sizes @ sent) / sent[0]
    c_1 = c_s = 1
    if not traffic:
        fixed = means if at is None else at
        direct, reshared = fixed[:, 0], fixed[:, 1 : k + 1].sum(axis=1)
        overall = sizes.sum() + (views - sizes @ (direct + reshared)) / (direct + reshared)[0]
        c_1 = (sizes.sum() + (totals[0] - sizes @ direct) / direct[0]) / overall
        c_s = min(c_1, (sizes.sum() + (views - totals[0] - sizes @ reshared) / reshared[0]) / overall)
    corrections = np.array([c_1, *[c_s] * k, c_1, c_s])
    share, own = segment or (1, means)
    nobody, found = totals[[*range(k + 1), -2, -1]] - sizes @ differences(means), []
    for world in (nobody, nobody + share * eligible * corrections * differences(own)[arm]):
        rates = world[1 : k + 1] / totals[k + 1 : 2 * k + 1]
        total = world[0] * (1 + np.cumprod(rates[:-1]).sum() + np.prod(rates) / (1 - rates[-1]))
        value = world[-2] + (total - world[0]) * world[-1] / (views - totals[0]) if valued else total
        found.append(value / (share * c_1 * eligible))
    return found


def anchored(events, assignments, generations=1, arms=("control", "treatment"), cap=None, **options):
    """The effect and its standard error."""
    members = assignments[assignments.arm.isin(arms)].set_index("user_id").arm
    everybody = pd.concat([events.sender_id, events.receiver_id]).unique()
    totals, table = (
        columns(events, everybody, generations).sum().to_numpy(),
        columns(events, members.index, generations),
    )
    table = capped(table, cap)[0] if cap else table
    rows = [table[members == arm].to_numpy() for arm in arms]
    means, sizes = np.array([one.mean(axis=0) for one in rows]), np.array([len(one) for one in rows])

    def effect(flat):
        before, after = levels(flat.reshape(means.shape), sizes, totals, generations, at=means, **options)
        return after - before

    slopes = gradient(effect, means.ravel()).reshape(means.shape)
    variance = sum(np.var(one @ slope, ddof=1) / len(one) for one, slope in zip(rows, slopes, strict=True))
    return pytest.approx((effect(means.ravel()), math.sqrt(variance)), rel=1e-9)
