"""One replication of each kind of study, through the statistics of the Spark job."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaln, logit, ndtri, softmax

from flywheel_spark.documents.results import SPILLOVER, Goal
from flywheel_spark.simulate.cascades import (
    DISCOVERED,
    Index,
    ShareViews,
    assign,
    enrolment,
    reactivated,
    spread,
    treated_from,
)
from flywheel_spark.simulate.experiment import Sessions, SimulatedRun, draw_sessions, run_experiment, watch_seconds
from flywheel_spark.simulate.scenario import MAX_VIEWS, Scenario
from flywheel_spark.simulate.world import ARMS, CONTROL, HOLDOUT, MEAN_WATCH_SECONDS, TREATMENT, UNLISTED, World
from flywheel_spark.stats import estimate, spillover
from flywheel_spark.stats.columns import (
    COUNTS,
    EARLY,
    MAIN,
    OWN,
    PRE,
    SINCE,
    W_S,
    Y_D,
    Y_S,
    Column,
    over,
    receiver_columns,
    vector,
)
from flywheel_spark.stats.corrections import sequential_p_value
from flywheel_spark.stats.counting import Mask, ViewArrays, in_arms
from flywheel_spark.stats.decisions import choose, judge
from flywheel_spark.stats.delta import Estimate, compare
from flywheel_spark.stats.estimators import BY_NAME, estimators_of, tested
from flywheel_spark.stats.evidence import Evidence, overall_evidence
from flywheel_spark.stats.metrics import VIEWS, Design, UserMetric, metrics_of
from flywheel_spark.stats.moments import Array, Group, PhaseArm, arm_of, means_of, moments_of
from flywheel_spark.stats.power import detectable_effect
from flywheel_spark.stats.reactivation import Exposure
from flywheel_spark.stats.results import row_of
from flywheel_spark.stats.spillover import contact_outcomes, residuals
from flywheel_spark.stats.statistics import Anchor, Rollout, Undefined
from flywheel_spark.stats.users import ArrayUsers

ALPHA = 0.05

Replication = dict[str, list[float]]
"""One replication's numbers by name: for an estimator, the effect and then any interval. Undefined ones are absent."""

_OWN_MINUTES = UserMetric("minutes", "per_user", Column(OWN, 0))
_MINUTES = _OWN_MINUTES.column

POWER = 0.8

_CONVERGED = 1e-4
_PAPERS = Design("control", (), Anchor({}), alpha=ALPHA, headline="flywheel")

_REPORTS_PER_USER = 0.05
_REPORTS_LIFT = 0.2


def bernoulli(world: World, rng: np.random.Generator) -> Replication:
    experiment = run_experiment(world, rng)
    return replication_of(world, experiment, estimates(world.scenario, experiment))


def watched(world: World, rng: np.random.Generator) -> Replication:
    """The same for watch time."""
    experiment = run_experiment(world, rng)
    seconds = watch_seconds(world, experiment, np.arange(len(experiment.views.time)), rng)
    users, anchor = per_user(world.scenario, experiment, [seconds])
    design = Design(ARMS[CONTROL], (ARMS[TREATMENT],), anchor, metrics_of(["watch_time"]), alpha=ALPHA)
    evidence, metric = overall_evidence(users, design), design.summed_metrics[-1]
    comparison = design.comparison(metric, ARMS[TREATMENT])
    found = {one.name: one.estimate(comparison, evidence) for one in estimators_of(design, metric)}
    return replication_of(world, experiment, found)


def replication_of(world: World, experiment: SimulatedRun, found: dict[str, Estimate]) -> Replication:
    """Effects are per user who can be listed. With `assign_on_sharing`, those listed vary from run to run."""
    listed = experiment.eligible_users / int(world.parameters.eligible.sum())
    return {
        name: [listed * number for number in (one.effect, one.ci_low, one.ci_high) if number is not None]
        for name, one in found.items()
        if one.status == "ok"
    }


def estimates(scenario: Scenario, experiment: SimulatedRun) -> dict[str, Estimate]:
    """Every estimator of share views and of reactivation, by name. Nothing when an arm is empty."""
    users, anchor = per_user(scenario, experiment)
    if len(set(map(arm_of, users.moments()))) < 2:
        return {}
    cuped = scenario.pre_period_days > 0
    design = Design(ARMS[CONTROL], (ARMS[TREATMENT],), anchor, alpha=ALPHA, cuped=cuped, baselines=True)
    evidence = overall_evidence(users, design, {ARMS[TREATMENT]: exposure(experiment.views, experiment.arms)})
    found = {
        one.name: one.estimate(design.comparison(metric, ARMS[TREATMENT]), evidence)
        for metric in design.metrics
        for one in estimators_of(design, metric)
    }
    found |= _other_intervals(found["anchored"])
    return found | ({"cuped_hc3_only": _hc3_only(evidence.by_arm)} if design.cuped else {})


def _other_intervals(found: Estimate) -> dict[str, Estimate]:
    """The anchored estimate with a symmetric interval, and with Fieller's for a launch level of the form d/(1 - q).

    With the noise all in q, Fieller's is symmetric in the level's reciprocal, and unbounded once that may be zero.
    """
    if found.effect is None or found.se is None or not found.treatment or found.control is None:
        return {}
    half = -float(ndtri(ALPHA / 2)) * found.se
    low, high = (found.treatment / max(1 + side * half / found.treatment, 1e-100) - found.control for side in (1, -1))
    return {
        "anchored_symmetric": replace(found, ci_low=found.effect - half, ci_high=found.effect + half),
        "anchored_fieller": replace(found, ci_low=low, ci_high=high),
    }


def _hc3_only(evidence: Evidence) -> Estimate:
    """CUPED as if the pooled pre-period mean were known, to show what the term for its noise adds."""
    means = {arm: replace(one, shared=None) for arm, one in evidence.adjusted[VIEWS].items()}
    comparison = evidence.design.comparison(VIEWS, ARMS[TREATMENT])
    return BY_NAME["flywheel_cuped"].estimate(comparison, replace(evidence, adjusted={VIEWS: means}))


def clustered(world: World, rng: np.random.Generator) -> Replication:
    """Graph cluster randomisation over all users, given that each arm has a cluster."""
    cluster = world.network.clusters
    sizes = np.bincount(cluster)
    if len(sizes) < 2:
        return {}
    treated = _both_arms(len(sizes), world.scenario.split, rng)
    views = spread(world, np.where(treated[cluster], TREATMENT, CONTROL), rng)
    y_d, y_s, w_s = counts(views, len(cluster), views.time >= 0).T
    means = {"gcr_sent": np.bincount(cluster, y_d + y_s) / sizes, "gcr_received": np.bincount(cluster, w_s) / sizes}
    return {name: [float(mean[treated].mean() - mean[~treated].mean())] for name, mean in means.items()}


def _both_arms(clusters: int, split: float, rng: np.random.Generator) -> np.ndarray:
    """Independent coin flips, conditional on not all being equal."""
    sizes = np.arange(1, clusters)
    binomial = softmax(sizes * logit(split) - gammaln(sizes + 1) - gammaln(clusters - sizes + 1))
    return np.asarray(rng.permutation(clusters) < rng.choice(sizes, p=binomial))


def launch(world: World, rng: np.random.Generator) -> Replication:
    """One draw of the true effect on reactivation, which has no closed form."""
    return {"reactivation": [reactivated(world, TREATMENT, rng) - reactivated(world, CONTROL, rng)]}


def arrays(views: ShareViews, users: int, outcomes: Sequence[Array] = ()) -> ViewArrays:
    return ViewArrays(users, views.sender, views.receiver, views.parent, views.depth, outcomes)


def counts(views: ShareViews, users: int, kept: Mask) -> Array:
    """One row per user: y_d, y_s and w_s over the kept views."""
    return np.column_stack(list(arrays(views, users).count(COUNTS, kept).values()))


def per_user(
    scenario: Scenario,
    experiment: SimulatedRun,
    outcomes: Sequence[Array] = (),
    until: float = np.inf,
    more: Mapping[Column, Array] | None = None,
) -> tuple[ArrayUsers[Group], Anchor]:
    """The users of the two arms and the log's totals, as `flywheel simulate` configures them, up to a time.

    `more` has other columns, over all users.
    """
    views, arms = experiment.views, experiment.arms
    log, inside = arrays(views, len(arms), outcomes), (views.time >= 0) & (views.time < until)
    traffic = scenario.exposure if np.any(arms == UNLISTED) else None
    rollout = Rollout(late=scenario.rollout is not None, receivers=scenario.affects_receivers)
    anchor = replace(log.anchor(inside, traffic, scenario.write_depth), rollout=rollout)

    columns = log.columns(inside, anchor)
    received = receiver_columns(len(outcomes)) if rollout.receivers else ()
    if rollout.late:
        timed = (*vector(len(outcomes), anchor.generations), *received)
        for end, users in (("sender", views.sender), ("receiver", views.receiver)):
            since = inside & (views.time >= experiment.assigned[users])
            counted = log.count([column for column in timed if column.amount.end == end], since)
            columns |= {column.over(SINCE): values for column, values in counted.items()}
        columns[EARLY] = columns[Y_D] + columns[Y_S] - columns[Y_D.over(SINCE)] - columns[Y_S.over(SINCE)]
    else:
        columns |= log.count(received, inside)
    if scenario.pre_period_days:
        before = log.count(vector(len(outcomes)), views.time < 0)
        columns |= {column.over(PRE): values for column, values in before.items()}
    columns |= more or {}
    return in_arms(columns, _members(scenario, experiment, until)), anchor


def _members(scenario: Scenario, experiment: SimulatedRun, until: float) -> dict[Group, Mask]:
    members: dict[Group, Mask] = {}
    later = experiment.assigned >= scenario.change_time
    for arm in (CONTROL, TREATMENT):
        own = (experiment.arms == arm) & (experiment.assigned < until)
        if scenario.early_split is None:
            members[ARMS[arm]] = own
        else:
            members[PhaseArm(0, ARMS[arm])] = own & ~later
            members[PhaseArm(1, ARMS[arm])] = own & later
    return members


def exposure(views: ShareViews, arms: Index) -> Exposure:
    """The sums of the paper's reactivation credit r_i."""
    inside, assigned = views.time >= 0, np.isin(arms, (CONTROL, TREATMENT))
    senders, receivers = arms[views.sender[inside]], views.receiver[inside]
    treated, control = (
        np.bincount(receivers[senders == arm], minlength=len(arms)) / np.count_nonzero(arms == arm)
        for arm in (TREATMENT, CONTROL)
    )
    credit = np.divide(treated - control, treated + control, out=np.zeros(len(arms)), where=treated + control > 0)
    return Exposure(float(credit.sum()), float(credit[~assigned].sum()), len(arms), int(assigned.sum()))


def spilled(world: World, rng: np.random.Generator) -> Replication:
    experiment = run_experiment(world, rng)
    found = spillover_estimates(world, experiment, draw_sessions(world, experiment, rng))
    return replication_of(world, experiment, found)


def spillover_estimates(world: World, experiment: SimulatedRun, sessions: Sessions) -> dict[str, Estimate]:
    """By estimator. Empty when an arm has no users."""
    columns = _totals(experiment, sessions)
    users, anchor = per_user(world.scenario, experiment, more=columns | _contact_columns(experiment, columns))
    if len(set(map(arm_of, users.moments()))) < 2:
        return {}
    design = Design(ARMS[CONTROL], (ARMS[TREATMENT],), anchor, (VIEWS, _OWN_MINUTES), ALPHA, spillover=True)
    evidence, means = Evidence(design, users.moments()), means_of(users.moments())
    views, minutes = (design.comparison(metric, ARMS[TREATMENT]) for metric in design.summed_metrics)
    return {
        "worth": spillover.estimated(spillover.per_view(minutes, _MINUTES), minutes, means, ALPHA),
        "worth_regression": _regression(columns[_MINUTES], columns[W_S]),
        "loop": spillover.estimated(spillover.per_view(views, Y_D), views, means, ALPHA),
        "loop_regression": _regression(columns[Y_D], columns[W_S]),
        "views": BY_NAME[SPILLOVER].estimate(views, evidence),
        "views_anchored": BY_NAME["anchored"].estimate(views, evidence),
        "views_dm": BY_NAME["dm"].estimate(views, evidence),
        "minutes": BY_NAME[SPILLOVER].estimate(minutes, evidence),
        "minutes_dm": BY_NAME["dm"].estimate(minutes, evidence),
    }


def _totals(experiment: SimulatedRun, sessions: Sessions) -> dict[Column, Array]:
    """Every user's counts and minutes, in the window and in the pre-period."""
    views, users = experiment.views, len(experiment.arms)
    columns = {}
    for period, kept in ((MAIN, views.time >= 0), (PRE, views.time < 0)):
        for name, column in arrays(views, users).count(COUNTS, kept).items():
            columns[name.over(period)] = column
    periods = {
        MAIN: sessions.time >= 0,
        PRE: sessions.time < 0,
        SINCE: sessions.time >= experiment.assigned[sessions.user],
    }
    for period, kept in periods.items():
        columns[_MINUTES.over(period)] = np.bincount(sessions.user[kept], sessions.minutes[kept], users).astype(float)
    return columns


def _contact_columns(experiment: SimulatedRun, columns: dict[Column, Array]) -> dict[Column, Array]:
    outcomes = contact_outcomes([_OWN_MINUTES])
    names = outcomes + over(PRE, outcomes)
    table = np.column_stack([columns[name] for name in names])
    group = (experiment.arms == TREATMENT).astype(int)
    is_receiver = columns[W_S.over(PRE)] > 0
    receivers = {}
    for code in np.unique(group[is_receiver]):
        receivers[int(code)] = moments_of(table[is_receiver & (group == code)], names)
    if not receivers:
        return {outcome.of_contacts(): np.zeros(len(table)) for outcome in outcomes}

    views, earlier = experiment.views, experiment.views.time < 0
    sender, receiver = views.sender[earlier], views.receiver[earlier]
    root = np.sqrt(np.maximum(np.bincount(sender, minlength=len(table)), 1))
    found = {}
    for outcome, forms in residuals(receivers, outcomes).items():
        residual = np.zeros(len(table))
        for code, form in forms.items():
            values = np.column_stack([columns[name][group == code] for name in form.names])
            residual[group == code] = (values - form.centre) @ form.weights
        found[outcome.of_contacts()] = np.bincount(sender, residual[receiver], len(table)) / root
    return found


def _regression(outcome: Array, received: Array) -> Estimate:
    """The slope of least squares over all users, with a standard error that allows for unequal variances."""
    centred = received - received.mean()
    spread = max(float(centred @ centred), 1e-300)
    slope = float(centred @ outcome) / spread
    noise = centred * (outcome - outcome.mean() - slope * centred) / spread
    return compare(0.0, slope, np.diag([0, noise @ noise]), ALPHA)


def daily_looks(world: World, rng: np.random.Generator) -> Replication:
    """By rule, 1 if it ever raises an alarm. The two sequential rules differ in how they measure progress."""
    experiment, days = run_experiment(world, rng), world.scenario.days
    planned = np.count_nonzero(experiment.arms != HOLDOUT)
    if world.scenario.rollout or world.scenario.affects_receivers:
        looks = anchored_estimates(world, experiment)
    else:
        looks = daily_estimates(world, experiment.arms, experiment.views)
    lowest = dict.fromkeys(("last_day", "naive", "sequential_by_days", "sequential_by_users"), 1.0)
    for day, (users, found) in enumerate(looks, start=1):
        if found.effect is None or found.se is None or found.p_value is None:
            continue
        p_values = {
            "last_day": found.p_value if day == days else 1.0,
            "naive": found.p_value,
            "sequential_by_days": sequential_p_value(found.effect / found.se, day / days, ALPHA),
            "sequential_by_users": sequential_p_value(found.effect / found.se, users / planned, ALPHA),
        }
        lowest = {rule: min(lowest[rule], p_value) for rule, p_value in p_values.items()}
    return {rule: [float(p_value < ALPHA)] for rule, p_value in lowest.items()}


def anchored_estimates(world: World, experiment: SimulatedRun) -> Iterator[tuple[int, Estimate]]:
    """As `daily_estimates`, by the only estimator that allows for rollouts and receivers."""
    for day in range(1, world.scenario.days + 1):
        users, anchor = per_user(world.scenario, experiment, until=day)
        design = Design(ARMS[CONTROL], (ARMS[TREATMENT],), anchor, alpha=ALPHA)
        evidence = Evidence(design, users.moments())
        size = sum(moments.users for moments in users.moments().values())
        yield size, BY_NAME["anchored"].estimate(design.comparison(VIEWS, ARMS[TREATMENT]), evidence)


def daily_estimates(world: World, arms: Index, views: ShareViews) -> Iterator[tuple[int, Estimate]]:
    """At the end of each day: the users in arms so far, and the paper's estimate from the window so far."""
    joined, days = enrolment(world, views), world.scenario.days
    order = np.lexsort((joined, arms))  # each arm's users so far are then one slice
    place = np.argsort(order)
    spans = [np.searchsorted(arms[order], [arm, arm + 1]) for arm in (CONTROL, TREATMENT)]
    by_day = np.argsort(views.time)
    cuts = np.searchsorted(views.time[by_day], np.arange(days + 1))
    columns, joined = np.zeros((len(COUNTS), len(arms))), joined[order]
    for day in range(1, days + 1):
        new = by_day[cuts[day - 1] : cuts[day]]
        np.add.at(columns, ((views.parent[new] != DISCOVERED).astype(int), place[views.sender[new]]), 1)
        np.add.at(columns[2], place[views.receiver[new]], 1)
        control, treatment = (
            moments_of(columns[:, first : first + np.searchsorted(joined[first:stop], day)].T, COUNTS)
            for first, stop in spans
        )
        yield control.users + treatment.users, estimate(control, treatment, alpha=ALPHA)


def planned_experiment(world: World, rng: np.random.Generator) -> Replication:
    """Whether an experiment finds the lift that `flywheel plan` calls detectable, and that lift."""
    users = world.network.users
    past = spread(world, np.full(users, CONTROL), rng)
    try:
        history = moments_of(counts(past, users, past.time >= 0), COUNTS)
        lift = detectable_effect(_PAPERS, VIEWS, history, world.scenario.exposure, POWER)
        lifted = with_lift(world, lift)
    except Undefined:
        return {}
    arms = assign(lifted, rng)
    views = spread(lifted, arms, rng)
    rows = counts(views, users, views.time >= 0)
    control, treatment = (moments_of(rows[arms == arm], COUNTS) for arm in (CONTROL, TREATMENT))
    found = estimate(control, treatment, alpha=ALPHA)
    return {"flywheel": [float(found.p_value is not None and found.p_value < ALPHA), lift]}


def with_lift(world: World, lift: float) -> World:
    """The world whose treatment multiplies all the control's φ by the one factor that raises IS by `lift`.

    The factor enters once per generation, so IS is a power series in it.
    """
    terms = world.launches[CONTROL]
    depth, target = np.arange(1, len(terms) + 1), (1 + lift) * terms.sum()
    with np.errstate(over="ignore"):
        factor = brentq(lambda one: min(terms @ one**depth, 2 * target) - target, 1, 2 + lift)
    if terms[-1] * factor ** len(terms) > _CONVERGED * target or target * world.network.users > MAX_VIEWS:
        raise Undefined("So large a lift would make sharing critical.")
    sharing, resharing = world.parameters.sharing.copy(), world.parameters.resharing.copy()
    sharing[TREATMENT], resharing[TREATMENT] = factor * sharing[CONTROL], factor * resharing[CONTROL]
    return replace(world, parameters=replace(world.parameters, sharing=sharing, resharing=resharing))


def launches(world: World, rng: np.random.Generator) -> Replication:
    """By which goal is on its threshold and by when it is looked at, 1 if the decision is ever to launch."""
    experiment, days = run_experiment(world, rng), world.scenario.days
    seconds = watch_seconds(world, experiment, np.arange(len(experiment.views.time)), rng)
    reports = np.zeros(len(experiment.arms))
    cases = _goals(world)
    launched: dict[str, bool] = {}
    for day in range(1, days + 1):
        reports += _daily_reports(world, experiment, day, rng)
        own = dict.fromkeys((Column(OWN, 0), Column(OWN, 0, SINCE)), reports)
        users, anchor = per_user(world.scenario, experiment, [seconds], until=day, more=own)
        design = Design(
            ARMS[CONTROL],
            (ARMS[TREATMENT],),
            anchor,
            metrics_of(["watch_time"], ["reports"]),
            ALPHA,
            progress=day / days,
        )
        evidence, rows = Evidence(design, users.moments()), []
        for metric in design.summed_metrics:
            estimator = tested(design, metric)
            found = estimator.estimate(design.comparison(metric, ARMS[TREATMENT]), evidence)
            key = {"metric": metric.name, "estimator": estimator.name, "arm": ARMS[TREATMENT]}
            rows.append(row_of(found, design, headline=True, **key))

        for name, goals in cases.items():
            fixed, sequential = (
                choose(judge(rows, design.treatments, goals, ALPHA, progress)[ARMS[TREATMENT]]) == "launch"
                for progress in (None, design.progress)
            )
            launched[f"{name}_once"] = fixed
            launched[f"{name}_daily"] = sequential or launched.get(f"{name}_daily", False)
    return {name: [float(ever)] for name, ever in launched.items()}


def _goals(world: World) -> dict[str, list[Goal]]:
    """Beside a guardrail, the primary only has to rise, as it clearly does."""
    views = world.launches[CONTROL].sum()
    lift = world.launches[TREATMENT].sum() / views - 1
    watch_lift = world.watch_time_effect / (MEAN_WATCH_SECONDS * views)
    rises = Goal(metric="share_views", role="primary", better="higher", threshold=0)
    return {
        "primary": [Goal(metric="share_views", role="primary", better="higher", threshold=lift)],
        "valued_guardrail": [rises, Goal(metric="watch_time", role="guardrail", better="lower", threshold=watch_lift)],
        "user_guardrail": [rises, Goal(metric="reports", role="guardrail", better="lower", threshold=_REPORTS_LIFT)],
    }


def _daily_reports(world: World, experiment: SimulatedRun, day: int, rng: np.random.Generator) -> Array:
    """A rare event of each user's own, such as a spam report, since their assignment. Active users have more."""
    activeness = world.parameters.activeness
    rate = _REPORTS_PER_USER * activeness / activeness.mean() / world.scenario.days
    is_treated = np.isfinite(treated_from(world, experiment.arms, experiment.assigned))
    present = np.clip(day - experiment.assigned, 0, 1)
    return rng.poisson(rate * present * np.where(is_treated, 1 + _REPORTS_LIFT, 1)).astype(float)
