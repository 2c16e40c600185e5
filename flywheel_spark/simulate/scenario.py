"""A simulated experiment. `flywheel simulate --help` and docs/reference/simulator.md describe its settings."""

import datetime as dt
import os
from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field, model_validator

from flywheel_spark.advice import Message, Setting
from flywheel_spark.config import Day, _Settings
from flywheel_spark.config_file import absolute
from flywheel_spark.errors import InputError

MAX_USERS = 5_000_000
MAX_EDGES = 100_000_000
MAX_VIEWS = 30_000_000
MAX_RADIUS = 0.99

_GRAPH_OF = {"rewiring": "watts_strogatz", "blocks": "block_model"}
_RAMP = Setting("scenario", "rollout", "ramp", place="unsaid")


class Scenario(_Settings):
    """The defaults are the paper's default setting, laid over 14 days."""

    users: int = Field(50_000, ge=10, le=MAX_USERS)
    contents: int = Field(2_000, ge=1, le=1_000_000)
    graph: Literal["barabasi_albert", "watts_strogatz", "block_model"] = "barabasi_albert"
    degree: int = Field(50, ge=2)
    rewiring: float = Field(0.1, ge=0, le=1)
    blocks: int = Field(5, ge=1, le=1_000)
    edge_list: str | None = Field(None, min_length=1)
    close_contacts: float | None = Field(None, ge=1)
    active_friends: bool = False
    team_size: float | None = Field(None, ge=2)
    """Users are in teams of this mean size, whose members know each other and are somewhat alike."""
    leaving: float = Field(0.3, gt=0, lt=1)
    """About this share of the views go to someone in another team."""
    unit: Literal["user", "team", "community"] = "user"
    """What is randomised as a whole. A community is a cluster of the graph, as the paper finds them."""

    distribution: Literal["uniform", "lognormal", "gamma"] = "uniform"
    coupled: bool = True
    homogeneous: bool = False
    receptivity: float = Field(0.2, ge=1e-6, le=1_000)
    spectral_radius: float | None = Field(None, gt=0)
    depth_gain: float = Field(1.0, ge=1, le=100)

    visitors: float = Field(0.0, ge=0, lt=1)
    forwarding: float = Field(0.0, ge=0, le=10)
    """Visitors discover nothing, but reshare this many times as much as the control does."""
    invitees: float = Field(0.0, ge=0, lt=1)
    """The share of users who get no arm, discover nothing, and reshare as the control does. Only they receive views."""
    eligible: float = Field(1.0, gt=0, le=1)
    """Users who are not eligible share as the control does, even after a launch. The truth counts their views."""
    assign_on_sharing: bool = False

    delta: float = Field(0.5, ge=0, le=10)
    exposure: float = Field(0.5, gt=0, le=1)
    split: float = Field(0.5, gt=0, lt=1)
    open_lift: float = Field(0.0, gt=-1, le=10)
    watch_lift: float = Field(0.0, gt=-1, le=10)
    novelty: float = Field(0.0, ge=0, le=10)
    """At first a treated user shares this much more of what they discover, beyond the lasting effect."""
    half_life_days: float = Field(2.0, gt=0, le=1_000)
    warm_up_days: int = Field(0, ge=0, le=365)
    """For the analysis. It changes nothing in the log."""

    loop: float = Field(0.0, ge=0, lt=1)
    worth: float | None = Field(None, ge=0, le=1_000)
    own_lift: float = Field(0.0, gt=-1, le=10)

    rollout: Literal["ramp", "even", "active_first"] | None = None
    """Traffic rises on `change_day`; users join at uniform times; or the more active ones tend to join sooner."""
    change_day: int | None = Field(None, ge=2)
    early_exposure: float = Field(0.05, gt=0, lt=1)
    early_split: float | None = Field(None, gt=0, lt=1)

    start: Day = dt.date(2026, 11, 1)
    days: int = Field(14, ge=1, le=1_000)
    """More days spread the same activity more thinly, so the truth does not depend on them."""
    pre_period_days: int = Field(0, ge=0, le=1_000)
    staggered: bool = False
    """Users arrive at uniform times. Each is assigned then, or at a share view in the window if that is sooner."""
    lag_hours: float = Field(1.0, ge=0.001, le=1_000)
    truncate: bool = True
    write_depth: bool = False
    write_shared_at: bool = False

    @property
    def change_time(self) -> int:
        """When traffic or the split changes, in days from the window's start."""
        return self.days // 2 if self.change_day is None else self.change_day - 1

    @property
    def affects_receivers(self) -> bool:
        return bool(self.open_lift or self.watch_lift)

    @property
    def outsiders(self) -> float:
        """The share of users who discover nothing, and get no arm."""
        return self.visitors or self.invitees

    @property
    def outsiders_key(self) -> str:
        return "invitees" if self.invitees else "visitors"

    @property
    def outside_resharing(self) -> float:
        """How much they reshare, as a multiple of what the control does."""
        return 1.0 if self.invitees else self.forwarding

    def traffic(self, everyone_listed: bool) -> float | None:
        """The setting of that name. Where outsiders reshare, it is left out if the log can tell it."""
        all_senders_eligible = self.eligible == 1 and not self.assign_on_sharing
        return None if everyone_listed or (self.outside_resharing and all_senders_eligible) else self.exposure

    @model_validator(mode="after")
    def _possible_outsiders(self) -> "Scenario":
        if self.forwarding and not self.visitors:
            raise ValueError("forwarding is what visitors do, and there are none; set visitors")
        if self.invitees and self.visitors:
            raise ValueError("invitees and visitors each decide who gets no arm; keep one")
        if self.invitees and (self.affects_receivers or self.loop):
            raise ValueError("with invitees, no user in an arm receives a view; remove open_lift, watch_lift and loop")
        return self

    @model_validator(mode="after")
    def _possible_teams(self) -> "Scenario":
        if not self.team_size and (self.unit == "team" or self.leaving != Scenario.model_fields["leaving"].default):
            raise ValueError("there are no teams to randomise or to leave; set team_size")
        if self.team_size and not self.edge_list and self.users < 4 * self.team_size:
            raise ValueError(f"{self.users} users are too few for teams of {self.team_size:g}; add users")
        if self.unit != "user" and self.affects_receivers:
            raise ValueError("an effect on receivers has no estimator with a unit; remove open_lift and watch_lift")
        return self

    @model_validator(mode="after")
    def _possible_novelty(self) -> "Scenario":
        if self.novelty and self.assign_on_sharing:
            raise ValueError("novelty would change who opens the share sheet; remove it, or assign_on_sharing")
        if not self.novelty and self.half_life_days != Scenario.model_fields["half_life_days"].default:
            raise ValueError("half_life_days is that of a novelty, and there is none; set novelty")
        if self.warm_up_days >= self.days:
            raise ValueError(
                f"warm_up_days is {self.warm_up_days}, which leaves none of the {self.days} days; lower it"
            )
        return self

    @model_validator(mode="after")
    def _possible_rollout(self) -> "Scenario":
        changes = self.rollout == "ramp" or self.early_split is not None
        if self.rollout and (self.staggered or self.assign_on_sharing):
            raise ValueError("rollout, staggered and assign_on_sharing each decide when users join; keep one")
        if self.open_lift and self.assign_on_sharing:
            raise ValueError("open_lift acts on receivers, and assign_on_sharing lists only senders; keep one")
        if self.early_split is not None and not self.rollout:
            raise ValueError("early_split is for users who join before change_day; set rollout")
        if self.change_day is not None and not changes:
            raise InputError(Message("change_day is set, but nothing changes; set ", _RAMP, " or early_split"))
        if changes and not 0 < self.change_time < self.days:
            raise ValueError(f"change_day must be one of days 2 to {self.days}; lower it, or raise days")
        if self.rollout != "ramp" and self.early_exposure != Scenario.model_fields["early_exposure"].default:
            raise InputError(
                Message(f"early_exposure is {self.early_exposure}, but only ", _RAMP, " uses it; set that")
            )
        if self.rollout == "ramp" and self.early_exposure >= self.exposure:
            raise ValueError(f"early_exposure is {self.early_exposure}; lower it below exposure, {self.exposure}")
        return self

    @model_validator(mode="after")
    def _possible_spillover(self) -> "Scenario":
        if self.own_lift and self.worth is None:
            raise ValueError("own_lift changes the minutes of sessions, and there are none; set worth, which may be 0")
        if self.assign_on_sharing and (self.loop or self.worth is not None):
            raise ValueError("loop and worth need users who are listed whatever they share; remove assign_on_sharing")
        return self

    @model_validator(mode="after")
    def _subcritical(self) -> "Scenario":
        if self.spectral_radius is not None and self.spectral_radius > MAX_RADIUS:
            raise ValueError(
                f"spectral_radius is {self.spectral_radius}, and from 1 on cascades are supercritical and never end; "
                f"choose at most {MAX_RADIUS}"
            )
        return self

    @model_validator(mode="after")
    def _nothing_ignored(self) -> "Scenario":
        changed = [key for key, field in Scenario.model_fields.items() if getattr(self, key) != field.default]
        for key in changed:
            if self.edge_list and key in ("users", "graph", "degree", *_GRAPH_OF):
                raise ValueError(f"{key} is {getattr(self, key)}, but edge_list decides the graph; keep one of the two")
            if _GRAPH_OF.get(key, self.graph) != self.graph:
                needed = Setting("scenario", "graph", _GRAPH_OF[key], place="unsaid")
                raise InputError(Message(f"{key} is {getattr(self, key)}, but only ", needed, " uses it; set that"))
        return self

    @model_validator(mode="after")
    def _possible_graph(self) -> "Scenario":
        if self.degree >= self.users:
            raise ValueError(f"degree is {self.degree} with {self.users} users; add users or lower the degree")
        if self.degree % 2 and self.graph != "block_model":
            raise ValueError(f"degree is {self.degree}, but a {self.graph} graph needs an even one")
        if self.graph == "block_model" and self.users < self.blocks * (self.degree + 1):
            raise ValueError(
                f"{self.users} users are too few for {self.blocks} blocks of degree {self.degree}; add users"
            )
        if self.users * self.degree // 2 > MAX_EDGES:
            raise ValueError(
                f"{self.users:,} users of degree {self.degree} make over {MAX_EDGES:,} edges; lower users or degree"
            )
        return self


def located(settings: Mapping[str, Any], file: str) -> dict[str, Any]:
    """Scenario settings from this file, with the edge list's path resolved against the file's folder."""
    path = settings.get("edge_list")
    if not (path and isinstance(path, str)):
        return dict(settings)
    return {**settings, "edge_list": absolute(path, os.path.dirname(os.path.abspath(file)))}


DEMO = Scenario(
    users=36_000,
    graph="watts_strogatz",
    degree=20,
    receptivity=1.9,
    delta=0.08,
    exposure=1,
    days=7,
    lag_hours=0.25,
    write_depth=True,
)
"""The experiment of `flywheel demo`. A view leads to about 0.4 further views, as on real logs, and the feature adds
about a tenth. The graph has no hubs, whose noise would hide the effect among so few users."""
