"""A small log whose teams were randomised, and the teams' noise written a second time."""

import math

import numpy as np
import pandas as pd
from scipy.stats import t

from tests.support import START, gradient

DAYS = 6
WINDOW = {"start": "2026-10-25", "end": "2026-10-30"}


def team_log(teams=240, lift=1.6, seed=0):
    """Teams of uneven size and activeness, in which 70% of the views stay. Two days come before START."""
    rng = np.random.default_rng(seed)
    team = np.repeat(np.arange(teams), 1 + rng.poisson(rng.gamma(3, 2, teams)))
    arm = rng.permutation(np.resize(["control", "treatment"], teams))[team]
    country = rng.choice(["de", "fr", "it"], teams)[team]
    first, size = np.searchsorted(team, team), np.bincount(team)[team]

    def receivers(senders):
        teammates = first[senders] + (senders - first[senders] + 1 + rng.integers(0, 99, len(senders))) % size[senders]
        stays = (rng.random(len(senders)) < 0.7) & (teammates != senders)
        return np.where(stays, teammates, (senders + rng.integers(1, len(team), len(senders))) % len(team))

    rate = rng.gamma(3, 1 / 3, teams)[team] * rng.gamma(4, 1, len(team))
    before, after = (
        np.repeat(np.arange(len(team)), rng.poisson(rate * days))
        for days in (1 / 3, np.where(arm == "treatment", lift, 1))
    )
    hours = np.concatenate([rng.uniform(-48, 0, len(before)), rng.uniform(0, 24 * DAYS, len(after))])
    views = [pd.DataFrame({"sender_id": np.concatenate([before, after]), "hours": hours, "parent_event_id": None})]
    while len(views[-1]):
        latest = views[-1]
        latest["event_id"] = sum(map(len, views[:-1])) + 1 + np.arange(len(latest))
        latest["receiver_id"] = receivers(latest.sender_id.to_numpy())
        passed = latest[rng.random(len(latest)) < 0.3]
        views.append(
            pd.DataFrame({"sender_id": passed.receiver_id, "hours": passed.hours, "parent_event_id": passed.event_id})
        )
    events = pd.concat(views[:-1], ignore_index=True).astype({"parent_event_id": "Int64"})
    events["event_time"] = (START + pd.to_timedelta(events.pop("hours"), unit="h")).dt.floor("s").dt.as_unit("us")
    events["watch_seconds"] = rng.exponential(30, len(events)).round(1)
    users = {"user_id": np.arange(len(team)), "arm": arm, "team_id": [f"T{own}" for own in team], "country": country}
    return events, pd.DataFrame(users)


def team_orders(users, seed=0):
    """Each team has a habit of its own."""
    rng = np.random.default_rng(seed)
    codes, names = pd.factorize(users.team_id)
    buyers = np.repeat(users.user_id.to_numpy(), rng.poisson(rng.gamma(2, 1, len(names))[codes]))
    times = START + pd.to_timedelta(rng.integers(-2 * 86_400, DAYS * 86_400, len(buyers)), unit="s")
    return pd.DataFrame({"user_id": buyers, "event_time": times.as_unit("us"), "amount": rng.gamma(4, 5, len(buyers))})


def by_teams(table, function, columns):
    """The effect, its standard error and its p-value, from one row per user with an arm and a team_id."""
    levels, variance, noises, doubts = [], 0, 0, 0
    for arm in ("control", "treatment"):
        users = table[table.arm == arm]
        rows = users[list(columns)].astype(float)
        mean, shares = rows.mean().to_numpy(), users.groupby("team_id").size() / len(users)
        sums = (rows - mean).groupby(users.team_id).sum() @ gradient(function, mean)
        levels.append(function(mean))
        variance += (sums**2 / (1 - shares)).sum() / len(users) ** 2
        noise = (shares**2).sum()
        noises, doubts = noises + noise, doubts + noise**2 / max(noise**2 / (shares**4).sum() - 1, 1)
    effect, se = levels[1] - levels[0], math.sqrt(variance)
    return effect, se, 2 * t.sf(abs(effect) / se, noises**2 / doubts)
