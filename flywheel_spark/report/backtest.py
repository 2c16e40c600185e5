"""A backtest in words, for the terminal and the page."""

import math

from flywheel_spark.documents.pretests import Backtest, Score
from flywheel_spark.report import numbers
from flywheel_spark.report.rows import Interval
from flywheel_spark.stats.estimators import BY_NAME

_THINNED = {"all": "", "direct": " of discovered content", "reshares": " of content that they received"}
_MORE_POWER = 0.1
_FEW_REPLICATES = 50


def label(score: Score) -> str:
    return BY_NAME[score.estimator].label


def planted(backtest: Backtest) -> str:
    settings, truth, log = backtest.settings, backtest.truth, backtest.log
    where = f"{numbers.plural(log.views, 'view')} among {numbers.plural(log.users, 'user')}"
    if log.eligible_users < log.users:
        where += f", of whom {log.eligible_users:,} are eligible"
    if settings.keep == 1:
        return (
            f"The log has {where}. Nothing is thinned, so these are A/A tests, and power is the rate of false alarms."
        )
    units = "shares" if settings.unit == "share" else "single views"
    return (
        f"The log has {where}. Untreated users lose {numbers.level(1 - settings.keep)} of their {units}"
        f"{_THINNED[settings.on]}, with all that followed from them. A launch then truly adds "
        f"{numbers.number(truth.effect)} views per eligible user, or {numbers.percent(truth.relative)}."
    )


def finding(backtest: Backtest) -> str:
    score = _trusted(backtest)
    return (
        f"Trust “{label(score)}” on this log."
        if score
        else "No estimator gets the size of this effect right on this log."
    )


def reasons(backtest: Backtest) -> list[str]:
    score, strongest = _trusted(backtest), max(backtest.results, key=lambda one: one.power)
    found = []
    if score:
        found.append(
            f"It has no clear fault here, and no sound estimator of the whole cascade has a much smaller error. "
            "Its bias is "
            f"{bias(score, backtest)}, its interval holds the truth {numbers.percent(score.coverage)} of the time, and "
            f"it finds an effect {numbers.percent(score.power)} of the time. {backtest.advice!s}".rstrip()
        )
    if backtest.truth.effect > 0 and strongest.power > (score.power if score else 0) + _MORE_POWER:
        found.append(
            f"To learn only whether there is an effect, “{label(strongest)}” finds it most often: "
            f"{numbers.percent(strongest.power)} of the time."
        )
    return found


def cautions(backtest: Backtest) -> list[str]:
    log, found = backtest.log, []
    if log.sampled < 1:
        found.append(
            f"The log has {log.used:,} views, so a random {numbers.percent(log.sampled)} of its cascades were taken, "
            f"each whole, to stay within {backtest.settings.max_views:,} views. The sample is noisier: on the whole "
            f"log, errors would be up to {math.sqrt(1 / log.sampled):.2g} times smaller, so power would be higher and "
            "any bias would cost more coverage. The sample also thins out each heavy sender's shares, and so can "
            "understate both what capping gains and what it costs."
        )
    elif log.views < log.used:
        found.append(
            f"{numbers.plural(log.used - log.views, 'view')} whose ancestry reaches no direct view were left out."
        )
    if log.cyclic:
        found.append(f"The parents of {log.cyclic:,} of them lead round in a cycle, so parent_event_id has a fault.")
    if backtest.replicates < _FEW_REPLICATES:
        found.append(f"With only {backtest.replicates} replicates, a fault has to be large to show.")
    return found


def bias(score: Score, backtest: Backtest) -> str:
    """As a share of the effect, unless that is zero."""
    if score.bias is None or score.bias_se is None:
        return numbers.MISSING
    if effect := backtest.truth.effect:
        return f"{score.bias / effect:+.0%} ± {score.bias_se / effect:.0%}"
    return f"{numbers.change(score.bias)} ± {numbers.number(score.bias_se, digits=2)}"


def error(score: Score) -> str:
    return (
        numbers.MISSING
        if score.mse is None
        else f"{numbers.number(score.mse, digits=3)} ± {numbers.number(score.mse_se, digits=2)}"
    )


def rate(value: float | None, se: float | None) -> str:
    return numbers.MISSING if value is None or se is None else f"{value:.1%} ± {se:.1%}"


def spread(score: Score) -> Interval:
    """The median of its estimates, and the range that holds 95% of them."""
    if score.quantiles is None:
        return Interval()
    low, _, median, _, high = score.quantiles
    return Interval(median, low, high)


def _trusted(backtest: Backtest) -> Score | None:
    return next((score for score in backtest.results if score.estimator == backtest.trusted), None)
