"""A study: a scenario, the settings to sweep, and what to measure. docs/reference/studies.md has the keys."""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from flywheel_spark.config import _Settings, validated
from flywheel_spark.config_file import read_toml
from flywheel_spark.errors import InputError, quoted
from flywheel_spark.limits import MAX_REPLICATES
from flywheel_spark.simulate.scenario import Scenario, located

CLUSTERED = ("gcr_sent", "gcr_received")
ADJUSTED = ("flywheel_cuped", "cuped_hc3_only", "anchored_cuped")
INTERVALS = ("anchored_symmetric", "anchored_fieller")

Measure = Literal["share_views", "watch_time", "reactivation", "looks", "power", "decisions", "spillover"]

_MAX_SETTINGS = 100
_DEFAULT = {
    "share_views": ("flywheel", "dm", "dm_fo"),
    "watch_time": ("anchored", "flywheel", "dm"),
    "reactivation": ("rescaled", "poisson", "ew", "hew"),
    "looks": ("last_day", "naive", "sequential_by_days", "sequential_by_users"),
    "power": ("flywheel",),
    "decisions": (
        "primary_once",
        "primary_daily",
        "valued_guardrail_once",
        "valued_guardrail_daily",
        "user_guardrail_once",
        "user_guardrail_daily",
    ),
    "spillover": (
        "worth",
        "worth_regression",
        "loop",
        "loop_regression",
        "views",
        "views_anchored",
        "views_dm",
        "minutes",
        "minutes_dm",
    ),
}
_KNOWN = _DEFAULT | {
    "share_views": (*_DEFAULT["share_views"], *CLUSTERED, *ADJUSTED, "anchored", *INTERVALS),
    "reactivation": (*_DEFAULT["reactivation"], "anchored_rescaled"),
}


@dataclass(frozen=True)
class Setting:
    """One point of a sweep: the swept keys' values, and the whole scenario."""

    values: dict[str, Any]
    scenario: Scenario


class Study(_Settings):
    version: Literal[1] = 1
    name: str
    measure: Measure = "share_views"
    estimators: tuple[str, ...] = ()
    replicates: int = Field(100, ge=2, le=MAX_REPLICATES)
    scenario: dict[str, Any] = Field({})
    sweep: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field({})

    @model_validator(mode="after")
    def _consistent(self) -> "Study":
        if unknown := [name for name in self.estimators if name not in _KNOWN[self.measure]]:
            raise ValueError(
                f"estimators: {self.measure} has no {quoted(unknown)}; choose from {quoted(_KNOWN[self.measure])}"
            )
        if both := set(self.scenario) & set(self.sweep):
            raise ValueError(f"{quoted(sorted(both))} is under both [scenario] and [sweep]; keep one")
        if (size := math.prod(map(len, self.sweep.values()))) > _MAX_SETTINGS:
            raise ValueError(f"sweep makes {size} settings; keep to {_MAX_SETTINGS}")
        if set(self.compared) & set(ADJUSTED) and not all(one.scenario.pre_period_days for one in self.settings()):
            raise ValueError("pre_period_days is 0, but CUPED needs a pre-period; set it under [scenario]")
        for scenario in (one.scenario for one in self.settings()):
            partly = scenario.visitors > 0 or scenario.eligible < 1 or scenario.assign_on_sharing
            if partly and (self.measure in ("looks", "power") or set(self.compared) & set(CLUSTERED)):
                raise ValueError(
                    "looks, power and cluster randomisation need every user listed; remove visitors, eligible and "
                    "assign_on_sharing"
                )
            if scenario.rollout and set(self.compared) & set(CLUSTERED):
                raise ValueError("cluster randomisation assigns everyone at the start; remove rollout")
            if self.measure == "power" and (scenario.rollout or scenario.affects_receivers):
                raise ValueError("power plans for senders from the start; remove rollout, open_lift and watch_lift")
            if self.measure == "power" and scenario.loop:
                raise ValueError("power plans with an estimator that leaves the loop out; remove loop")
            if self.measure == "spillover" and (scenario.affects_receivers or not scenario.pre_period_days):
                raise ValueError("spillover needs pre_period_days, and neither open_lift nor watch_lift")
            if scenario.assign_on_sharing and self.measure == "reactivation":
                raise ValueError("reactivation has no fixed population under assign_on_sharing; remove one of the two")
        return self

    @property
    def compared(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.estimators)) or _DEFAULT[self.measure]

    def settings(self) -> list[Setting]:
        """Every combination of the swept values."""
        points = [dict(zip(self.sweep, values, strict=True)) for values in itertools.product(*self.sweep.values())]
        scenarios = [validated(Scenario, self.scenario | point, "scenario") for point in points]
        return [Setting(point, scenario) for point, scenario in zip(points, scenarios, strict=True)]


def load_study(path: str) -> Study:
    """The study in a TOML file, named after that file."""
    given = read_toml(path)
    if "name" in given:
        raise InputError(f"{path}: name is {quoted([given['name']])}, but a study is named after its file. Remove it.")
    if isinstance(given.get("scenario"), dict):
        given["scenario"] = located(given["scenario"], path)
    if isinstance(sweep := given.get("sweep"), dict) and isinstance(sweep.get("edge_list"), list):
        sweep["edge_list"] = [located({"edge_list": one}, path)["edge_list"] for one in sweep["edge_list"]]
    return validated(Study, given | {"name": Path(path).stem}, path)
