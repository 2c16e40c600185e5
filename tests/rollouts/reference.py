"""The formulas for late users, phases, receivers, old links and a warm-up, written a second time in plain pandas."""

import math

import numpy as np
import pandas as pd
import pytest

from tests.anchored_reference import capped, columns
from tests.support import gradient


def table_of(events, users, generations, assigned):
    """By user: the columns of `anchored_reference`, the sent ones since `assigned`; early, early1, ud, u and uo."""
    shared = events.shared_at.fillna(events.event_time) if "shared_at" in events else events.event_time
    sent_early = shared < events.sender_id.map(assigned)
    table = columns(events[~sent_early], users.index, generations)
    whole = columns(events, users.index, generations)
    for name in whole.filter(regex="^w"):
        table[name] = whole[name]
    received = events[~(events.event_time < events.receiver_id.map(assigned))]
    more = {
        "early": events[sent_early].groupby("sender_id").size(),
        "early1": whole.y1 - table.y1,
        "ud": received[received.parent_event_id.isna()].groupby("receiver_id").size(),
        "u": received.groupby("receiver_id").size(),
        "uo": received.groupby("receiver_id").watch_seconds.sum(),
    }
    return table.join(pd.DataFrame(more)).fillna(0.0)


def effect_of(means, at, sizes, log, k, arm, valued, exposure, both, traffic):
    """`means` and `sizes` are by phase and arm, and `means` then by column. c_1 and c_s are found `at` fixed means.

    Columns after the warm-up end in a prime.
    """
    ys, ws = [f"y{depth}" for depth in range(1, k + 2)], [f"w{depth}" for depth in range(1, k + 1)]
    n = sum(sizes.values())

    def pooled(*names, means=means):
        return sum(sizes[group] * means[group][name] for group in sizes for name in names) / n

    def control_sent(phase, names=ys, means=means):
        return sum(means[phase, "control"][name] for name in names)

    def difference(label, prime="", means=means, per=ys):
        h = {
            phase: 1 / (1 / size + 1 / sizes[phase, "control"]) for (phase, own), size in sizes.items() if own == label
        }
        gap = sum(weight * (means[phase, label] - means[phase, "control"]) for phase, weight in h.items())
        sent = [name + prime for name in per]
        return gap / sum(weight * control_sent(phase, sent, means) for phase, weight in h.items())

    def rates_of(own):
        kappa = (pooled(*ys) + (0 if exposure else pooled("early"))) / pooled(*own)
        return [kappa * pooled(y) / pooled(w) for y, w in zip(own[1:], ws, strict=True)]

    def response(label, prime=""):
        d, own = difference(label, prime), [y + prime for y in ys]
        rates = rates_of(own)
        views = [d[own[0]], *(d[y] - rate * d[w] for y, rate, w in zip(own[1:], rates, ws, strict=True))]
        values = [d["od" + prime], d["os" + prime] - pooled("os" + prime) / pooled(*own[1:]) * d[own[1:]].sum()]
        return np.array([*views, *values])

    def on_receivers(label):
        d = difference(label, per=["u"])
        deeper = [d.ud * rate * log[w] / log.y1 for rate, w in zip(rates_of(ys), ws, strict=True)]
        return np.array([d.ud, *deeper, d.ud * log.od / log.y1 + d.uo - pooled("uo") / pooled("u") * d.u, 0])

    def treated(means, names=ys):
        found = {label: 0 for _, label in sizes if label != "control"}
        for (phase, label), size in sizes.items():
            if label in found:
                found[label] += size * control_sent(phase, names, means)
        return found

    def since(names, means):
        return sum(size * control_sent(phase, names, means) for (phase, _), size in sizes.items())

    def g(names, early, means):
        added = sum(views * difference(label, "", means)[names].sum() for label, views in treated(means).items())
        return (log[names].sum() - added) / (since(names, means) + n * early)

    early, early_direct = pooled("early", means=at), pooled("early1", means=at)
    c_1 = 1 if traffic else g(ys[:1], early_direct, at) / g(ys, early, at)
    c_s = 1 if traffic else min(c_1, g(ys[1:], early - early_direct, at) / g(ys, early, at))
    eligible = n / traffic if traffic else n * g(ys, pooled("early"), means)
    nobody = log[[*ys, "od", "os"]].to_numpy() - sum(x * response(label) for label, x in treated(means).items())
    reached = eligible / n * (since(ys, means) + (0 if exposure else n * pooled("early")))
    added = reached * response(arm, "'")
    if both:
        nobody = nobody - sum(x * on_receivers(label) for label, x in treated(means, ["u"]).items())
        added = added + eligible / n * since(["u"] if exposure else ws, means) * on_receivers(arm)
    launch = nobody + np.array([c_1, *[c_s] * k, c_1, c_s]) * added

    def level(world):
        q = world[1 : k + 1] / log[ws].to_numpy()
        total = world[0] * (1 + np.cumprod(q[:-1]).sum() + np.prod(q) / (1 - q[-1]))
        return (world[-2] + (total - world[0]) * world[-1] / log[ys[1:]].sum() if valued else total) / (c_1 * eligible)

    return level(launch) - level(nobody)


def anchored(events, assignments, generations=1, starts=(), cap=None, warm_up_days=0, **options):
    """The effect and its standard error. Neither the receivers' bound nor the tangent may be reached."""
    options = {"arm": "treatment", "valued": False, "exposure": False, "both": False, "traffic": None} | options
    users = assignments[assignments.arm != "holdout"].set_index("user_id")
    log = columns(events, pd.concat([events.sender_id, events.receiver_id]).unique(), generations).sum()
    table, later = (
        table_of(events, users, generations, users.assigned_at + pd.Timedelta(days=days)) for days in (0, warm_up_days)
    )
    if cap:
        table, later = capped(table, cap)[0], capped(later, cap)[0]
    table = table.join(later.filter(regex="^[yo]").add_suffix("'"))
    phase = sum(((users.assigned_at >= start).astype(int) for start in starts), pd.Series(0, users.index))
    rows = dict(list(table.groupby([phase, users.arm])))
    sizes, at = {group: len(own) for group, own in rows.items()}, np.array([own.mean() for own in rows.values()])

    def named(flat):
        return {group: pd.Series(own, table.columns) for group, own in zip(rows, flat.reshape(at.shape), strict=True)}

    def effect(flat):
        return effect_of(named(flat), named(at), sizes, log, generations, **options)

    slopes = gradient(effect, at.ravel()).reshape(at.shape)
    variance = sum(np.var(own @ slope, ddof=1) / len(own) for own, slope in zip(rows.values(), slopes, strict=True))
    return pytest.approx((effect(at.ravel()), math.sqrt(variance)), rel=1e-8)
