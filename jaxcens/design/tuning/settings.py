"""What can be tuned in a plan, as coordinates in a box.

A plan is handled as a tuple of arms. One that is not ``Arms`` is one arm with no covariates.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_numbers
from jaxcens.core.fields import NONNEGATIVE, POSITIVE, TIME, UNIT, Range
from jaxcens.core.pytree import ranges_of, replaced
from jaxcens.core.types import Numbers, Tree
from jaxcens.data.covariates import CovariatePath, path_of, paths_in
from jaxcens.data.labels import Labels
from jaxcens.lifetimes.base import Lifetime
from jaxcens.plans.base import Arm, Plan

WITHDRAWALS = ("shares", "removals")
_LOG_CUMHAZES = np.linspace(-6, 1.7, 12)  # at which random starts put their times
_FAR = 40.0  # in the log of a time that has no bounds
_APART = 1e-9  # the least relative gap between times that must increase


ArmTuple = tuple[Arm, ...]


def _nested(plan: Plan) -> list[Plan]:
    """A plan, the one that it wraps, and so on."""
    return [plan, *(x for inner in plan.inner_plans() for x in _nested(inner))]


def rules_of(arm: Arm, name: str | None = None) -> Plan:
    """The plan within an arm that has this setting, or else the innermost."""
    plans = _nested(arm.plan)
    return next((x for x in plans if name in x.tunable_fields()), plans[-1])


def with_field(arm: Arm, name: str, value: Numbers) -> Arm:
    """An arm with one field of its ``rules_of`` changed."""
    if (inner := arm.plan.inner_plans()) and name not in arm.plan.tunable_fields():
        name, value = "plan", with_field(arm._replace(plan=inner[0]), name, value).plan  # type: ignore[assignment]
    return arm._replace(plan=replaced(arm.plan, **{name: value}))


def names_in(arm: Arm) -> list[str]:
    """The settings that an arm has: its plan's, its numeric covariates, and any changes in them."""
    numbers = (k for k, x in arm.setting.items() if not isinstance(path_of(x).levels, Labels))
    own = (name for plan in _nested(arm.plan) for name in plan.tunable_fields())
    return [*own, *numbers, *(path.timing for path in paths_in(arm.setting).values())]


class Slot(NamedTuple):
    """Where one setting is, in the arms that share it."""

    name: str
    arms: tuple[int, ...]
    steps: tuple[str, ...]  # for changes or a rate, the covariates that share them
    shape: tuple[int, ...]
    is_time: bool

    @property
    def size(self) -> int:
        """How many numbers it has."""
        return math.prod(self.shape)

    def value(self, layout: ArmTuple) -> Tree:
        """What it is in some arms."""
        return _value(layout[self.arms[0]], self.name, self.steps)

    def put(self, layout: ArmTuple, value: Tree) -> ArmTuple:
        """The arms with another value for it."""
        return tuple(
            self._put(arm, value) if i in self.arms else arm for i, arm in enumerate(layout)
        )

    def moved(self, layout: ArmTuple, step: Array) -> ArmTuple:
        """The arms with a step added to it, or to its log if it is a time. This can be traced."""
        value, step = self.value(layout), step.reshape(self.shape)
        if not self.is_time:
            return self.put(layout, value + step)
        is_finite = value < jnp.inf
        return self.put(
            layout, jnp.where(is_finite, jnp.where(is_finite, value, 0) * jnp.exp(step), value)
        )

    def _put(self, arm: Arm, value: Tree) -> Arm:
        if self.steps:
            paths = ((name, paths_in(arm.setting)[name]) for name in self.steps)
            new = {name: replaced(x, **{x.timing_field: value}) for name, x in paths}
        elif self.name in paths_in(arm.setting):
            new = {self.name: replaced(paths_in(arm.setting)[self.name], levels=value)}
        elif self.name in arm.setting:
            new = {self.name: value}
        else:
            return with_field(arm, self.name, value)
        return arm._replace(setting=arm.setting | new)


@dataclasses.dataclass(frozen=True)
class TunedSetting:
    """One setting and its range. A time's coordinate is its log, over a spread."""

    slot: Slot
    low: float
    high: float
    ladder: np.ndarray | None  # for a time, the logs of typical ones
    is_ordered: bool
    is_closed: bool  # whether it can be at both ends of its range
    is_chance: bool

    @property
    def _scale(self) -> tuple[float, float]:
        if self.ladder is None:
            return self.low, (self.high - self.low) or 1.0
        return self.ladder[-3], max(self.ladder[-2] - self.ladder[-4], 1e-6)

    @property
    def box(self) -> np.ndarray:
        """[2, coordinate]."""
        return np.array(
            [self._coordinates(np.full(self.slot.shape, x)) for x in (self.low, self.high)]
        )

    def _coordinates(self, values: Numbers) -> np.ndarray:
        (origin, unit), x = self._scale, np.ravel(values).clip(self.low, self.high)
        if self.ladder is not None:
            middle = np.log(np.clip(np.exp(origin), self.low, self.high))
            x = np.log(x.clip(1e-300, 1e300)).clip(middle - _FAR, middle + _FAR)
        return (x - origin) / unit

    def read(self, layout: ArmTuple) -> np.ndarray:
        """The coordinates of the value that this setting has in some arms."""
        return self._coordinates(self.slot.value(layout))

    def random_coordinates(self, generator: np.random.Generator, height: float) -> np.ndarray:
        """Random coordinates. Times are at or below a ``height`` from 0 to 1 on the ladder."""
        draws = generator.random(self.slot.size)
        if self.ladder is None:  # the ends of a range are often best
            return self._coordinates(self.low + (self.high - self.low) * (1.4 * draws - 0.2))
        cumhazes = (
            np.log(draws / draws.max()) + _LOG_CUMHAZES[0] + np.ptp(_LOG_CUMHAZES) * height**0.6
        )
        times = np.exp(np.interp(cumhazes, _LOG_CUMHAZES, self.ladder))
        is_inside = (times >= self.low) & (times <= self.high)
        anywhere = self.low + draws * (min(self.high, 3 * self.low or self.high, 1e300) - self.low)
        return self._coordinates(np.where(is_inside, times, anywhere))

    def written(self, layout: ArmTuple, x: np.ndarray) -> ArmTuple:
        """The arms with this setting at some coordinates. Infinite ones give its range's ends."""
        values = self._scale[0] + self._scale[1] * x
        values = (values if self.ladder is None else np.exp(values)).clip(self.low, self.high)
        if self.is_ordered:
            gaps = (1 + _APART) ** np.arange(len(values))
            values = np.maximum.accumulate(np.sort(values) / gaps) * gaps
            values = np.minimum(values, self.high / gaps[::-1])
        return self.slot.put(
            layout, values.reshape(self.slot.shape) if self.slot.shape else float(values[0])
        )

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Those of the slot's step in the coordinates."""
        return self._scale[1] * np.eye(len(x))[np.argsort(x) if self.is_ordered else slice(None)]


def _timing(path: CovariatePath) -> Tree:
    return getattr(path, path.timing_field)


def _value(arm: Arm, name: str, steps: Sequence[str]) -> Tree:
    if steps:
        return _timing(paths_in(arm.setting)[steps[0]])
    if name in arm.setting:
        return path_of(arm.setting[name]).levels
    return getattr(rules_of(arm, name), name)


def _ladder(arm: Arm, lives: Sequence[Lifetime], given: Numbers) -> np.ndarray:
    """Typical log times: quantiles at the arm's first stress, or else about the given ones."""
    if not lives:
        known = [x for x in np.ravel(given) if 0 < x < np.inf] or [1.0]
        return np.log(known).mean() + _LOG_CUMHAZES + 2
    paths = paths_in(arm.setting).items()
    setting = arm.setting | {name: x.level(0) for name, x in paths if x.is_stepwise}
    owns = (
        life.at(**(setting or own))
        for life in lives
        for _, own in arm.plan.units_by_setting(type(life))
    )
    chances = -np.expm1(-np.exp(_LOG_CUMHAZES))
    times = np.array([x.ppf(chances * float(x.cdf(np.inf))) for x in owns])
    least = 0.1 * np.ptp(times) * chances  # for a lifetime that reaches below 0, as no plan does
    return np.log(np.where(times[:, :1] > 0, times, np.maximum(times, least))).mean(0)


def _ends(name: str, bounds: Numbers | None, allowed: Range | None, count: int) -> np.ndarray:
    """[arm, 2]."""
    if bounds is None and allowed is None:
        raise ValueError(f"tuning {name} needs its range, as in bounds={{{name!r}: (low, high)}}")
    widest = (allowed.low, allowed.high) if allowed else (-np.inf, np.inf)
    ends = as_numbers(f"bounds of {name}", widest if bounds is None else bounds)
    if ends.shape not in ((2,), (count, 2)):
        raise ValueError(f"bounds of {name} must be a pair (low, high), or one pair for each arm")
    low, high = np.broadcast_to(ends, (count, 2)).T
    is_open = allowed is not None and high.min() > widest[0] and low.max() < np.inf
    is_finite = is_open or (np.isfinite(ends).all() and allowed is not TIME)
    if not (np.all((widest[0] <= low) & (low <= high) & (high <= widest[1])) and is_finite):
        within = f"within {widest[0]:g} to {widest[1]:g}" if allowed else "finite"
        raise ValueError(f"bounds of {name} must be {within}, with the low end first: {bounds!s}")
    return np.c_[low, high]


def tuned_settings(
    layout: ArmTuple,
    free: Sequence[int],
    name: str,
    bounds: Mapping[str, Numbers],
    lives: Sequence[Lifetime],
    now: float,
) -> Iterator[TunedSetting]:
    """A slot for each free arm that has the setting. Arms under equal ``Steps`` share theirs.

    Times are kept past ``now``.
    """
    groups: dict[object, list[tuple[int, tuple[str, ...]]]] = {}
    for i, arm in ((i, layout[i]) for i in free if name in names_in(layout[i])):
        paths = {k: x for k, x in paths_in(arm.setting).items() if x.timing == name}
        if not paths or name in arm.setting:
            groups.setdefault(paths_in(arm.setting).get(name, i), []).append((i, ()))
            continue
        for times in dict.fromkeys(tuple(_timing(x)) for x in paths.values()):
            own = {k: x for k, x in paths.items() if tuple(_timing(x)) == times}
            groups.setdefault(tuple(own.items()), []).append((i, tuple(own)))
    for members in groups.values():
        (first, steps), arms = members[0], tuple(i for i, _ in members)
        arm, given = layout[first], _value(layout[first], name, steps)
        allowed = None if name in arm.setting else ranges_of(rules_of(arm, name)).get(name)
        allowed = (TIME if name == "changes" else POSITIVE) if steps else allowed
        low, high = _ends(name, bounds.get(name), allowed, len(layout))[first]
        if allowed is not None and low == -np.inf:  # a real field of a user's plan
            low, high = (
                f(given) + k * (1 + np.abs(given).max()) for f, k in ((np.min, -9), (np.max, 9))
            )
        is_time = allowed in (TIME, POSITIVE, NONNEGATIVE)
        ladder = _ladder(arm, lives if allowed is TIME else (), given) if is_time else None
        is_ordered = bool(steps) or (name == "times" and rules_of(arm).withdraws_at_set_times)
        is_closed = not (is_ordered or allowed in (POSITIVE, NONNEGATIVE))
        if allowed is TIME and now:
            if high <= now:
                raise ValueError(f"bounds of {name} must reach past the present time, {now:g}")
            low = max(low, now * (1 + _APART))
        slot = Slot(name, arms, steps, np.shape(given), is_time)
        yield TunedSetting(slot, low, high, ladder, is_ordered, is_closed, allowed is UNIT)
