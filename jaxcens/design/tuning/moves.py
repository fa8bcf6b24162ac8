"""The search: descents in the continuous settings, and moves in the whole ones."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from jaxcens.design.tuning.coordinates import Coordinates, Ties
from jaxcens.design.tuning.landscape import Landscape, OwnOptimizer
from jaxcens.design.tuning.settings import ArmTuple, TunedSetting, rules_of, with_field
from jaxcens.design.tuning.trials import Evaluator, Trial, best

_RANDOM_STARTS, _NOISY_STARTS = 40, 12
_GAIN = 1e-7
# The share of the steps that a descent may take, and the gain in five at which it stops.
_ROUGH, _POLISH, _FINE = (0.3, 1e-5), (0.07, 1e-8), (1.0, 1e-9)
_REPEATS = 3
_ARRANGEMENTS: tuple[Callable[[np.ndarray], np.ndarray], ...] = (
    lambda x: np.sort(x)[::-1],
    lambda x: np.convolve(np.pad(x, 1, "edge"), np.ones(3) / 3, "valid"),
    lambda x: np.append(x[1:], x[-1]),
    lambda x: np.append(x[0], x[:-1]),
)


@dataclasses.dataclass
class Tuner:
    """The search for a plan's best settings.

    ``least`` is the fewest units in an arm that is free to change, or None if the units are not to
    be shared out.
    """

    evaluator: Evaluator
    tuned: list[TunedSetting]
    withdrawals: list[str]
    least: int | None
    start: ArmTuple
    optimizer: OwnOptimizer | None  # None for L-BFGS
    steps: int
    ties: Ties | None = None

    @functools.cached_property
    def grain(self) -> int:
        """Units move between arms in multiples of this, so that groups stay whole."""
        return math.lcm(*(self.start[i].plan.without_groups()[1] or 1 for i in self.evaluator.free))

    def _spare(self, layout: ArmTuple) -> tuple[np.ndarray, np.ndarray]:
        """The fewest units that each arm can have, and how many more it has."""
        units, free = np.array([arm.plan.n for arm in layout]), list(self.evaluator.free)
        fewest = units.copy()
        fewest[free] -= (units[free] - self.least) // self.grain * self.grain
        return fewest, units - fewest

    def _coordinates(self, layout: ArmTuple, is_relaxed: bool) -> Coordinates:
        fewest = self._spare(layout)[0] if is_relaxed else None
        return Coordinates(self.tuned, layout, self.evaluator.free, fewest, self.ties)

    def descend(
        self, start: Trial, is_relaxed: bool = False, effort: tuple[float, float] = _FINE
    ) -> Trial:
        """The end of one descent. Only L-BFGS can tell when to stop, so others take every step."""
        if not (self.tuned or is_relaxed) or (self.evaluator.is_noisy and effort is _POLISH):
            return start
        share = 1 if self.optimizer and effort is _ROUGH else effort[0]
        landscape = Landscape(self.evaluator, self._coordinates(start.layout, is_relaxed), start)
        return landscape.descend(self.optimizer, math.ceil(share * self.steps), effort[1])

    def _starts(self, given: ArmTuple, is_relaxed: bool) -> Iterator[Trial]:
        """The given arms within their bounds, and then random ones."""
        own, generator = self._coordinates(given, is_relaxed), np.random.default_rng(0)
        points = [own.of(given, None)]
        count = _NOISY_STARTS if self.evaluator.is_noisy else _RANDOM_STARTS
        for height in np.linspace(0, 1, count if self.tuned else 0):
            parts = [setting.random_coordinates(generator, height) for setting in self.tuned]
            shares = 0.2 + generator.random(len(self.evaluator.free) * is_relaxed)
            points.append(np.concatenate([*parts, shares]))
        read = self.evaluator.sloped if self.tuned else self.evaluator
        return (read(*own.at(x)[:2]) for x in points)

    def _whole(self, layout: ArmTuple, units: np.ndarray | None) -> ArmTuple:
        """Round the units, with the largest remainders going up."""
        fewest, spare = self._spare(layout)
        wanted = ((fewest + spare if units is None else units) - fewest).clip(0)
        if spare.sum() < 0:
            raise ValueError(
                f"least_share is impossible in whole groups: it needs {fewest.sum()} units, and "
                f"there are {(fewest + spare).sum()}"
            )
        counts, rest = np.divmod(wanted * spare.sum() / (wanted.sum() or 1) / self.grain + 1e-9, 1)
        counts[np.argsort(-rest)[: spare.sum() // self.grain - int(counts.sum())]] += 1
        return self._sized(layout, fewest + self.grain * counts)

    def _sized(self, layout: ArmTuple, units: np.ndarray) -> ArmTuple:
        """Each arm's size is scaled from the given plan's, so that roundings do not add up."""
        arms = []
        for arm, given, n in zip(layout, self.start, units, strict=True):
            own = given._replace(plan=given.plan.with_units(int(n)))
            if rules_of(arm).withdraws_at_set_times and self.withdrawals:
                own = arm._replace(plan=arm.plan.with_units(int(n)))
            arms.append(own)
        sized = tuple(arms)
        for setting in self.tuned:
            sized = setting.written(sized, setting.read(layout))
        return sized

    def _moves(self, layout: ArmTuple, step: int) -> Iterator[ArmTuple]:
        """So many units to another arm, or more or fewer withdrawn at an inspection."""
        if self.least is not None:
            fewest, spare = self._spare(layout)
            for a, b in itertools.permutations(self.evaluator.free, 2):
                change = step * self.grain * np.bincount([a, b], [-1, 1], len(layout))
                if (spare + change).min() >= 0:
                    yield self._sized(layout, fewest + spare + change)
        for name, i in itertools.product(self.withdrawals, self.evaluator.free):
            plan = rules_of(layout[i])
            for k, sign in itertools.product(range(len(getattr(plan, "times", ())) - 1), (1, -1)):
                values, most = getattr(plan, name).copy(), 1 if name == "shares" else plan.n
                values[k] = np.clip(values[k] + sign * step * most / plan.n, 0, most).round(12)
                if values[k] != getattr(plan, name)[k]:
                    yield (*layout[:i], with_field(layout[i], name, values), *layout[i + 1 :])

    def _polish(self, trial: Trial, step: int) -> Trial:
        """Take any move that helps once the settings are tuned again, and then halve the moves."""
        while step:
            (excess, value), moves = (
                trial.rank,
                map(self.evaluator, self._moves(trial.layout, step)),
            )
            bar = excess * (1 - _GAIN), value - _GAIN * abs(value) if value < math.inf else value
            tuned = (self.descend(x, effort=_POLISH) for x in sorted(moves, key=lambda x: x.rank))
            better = next((x for x in tuned if x.rank < bar), None)
            trial, step = (trial, step // 2) if better is None else (better, step)
        return trial

    def _rearranged(self, trial: Trial) -> Trial:
        """Descend from other arrangements of a row of thresholds, for as long as that gains.

        One that has come to be always or never passed has no gradient to bring it back.
        """
        rows = [x for x in self.tuned if x.slot.size > 2 and not x.is_ordered]
        for arrange in _ARRANGEMENTS if rows and not self.evaluator.is_noisy else ():
            for _ in range(_REPEATS):
                layout = trial.layout
                for setting in rows:
                    layout = setting.written(layout, arrange(setting.read(layout)))
                found = self.descend(trial._replace(layout=layout), effort=_ROUGH)
                if not found.rank < (trial.rank[0], trial.value - _ROUGH[1] * abs(trial.value)):
                    break
                trial = found
        return trial

    def _ends(self) -> Iterator[Trial]:
        """Every threshold at 0, and at never, which no descent reaches."""
        size = sum(setting.slot.size for setting in self.tuned)
        is_closed = all(setting.is_closed for setting in self.tuned) and self.least is None
        for x in (-np.inf, np.inf) if size and is_closed and not self.ties else ():
            yield self.evaluator(self._coordinates(self.start, False).at(np.full(size, x))[0])

    def run(self, starts: int) -> Trial:
        """The best trial that is found, from the given arms and from the best few random starts."""
        evaluator = self.evaluator
        is_relaxed = self.least is not None and not (evaluator.is_own or evaluator.is_noisy)
        layout = self.start if self.least is None else self._whole(self.start, None)
        given, *drawn = self._starts(layout, is_relaxed)
        drawn.sort(key=lambda x: x.rank)
        if evaluator.is_noisy:
            chosen = sorted([given, *drawn], key=lambda x: x.rank)[:starts]
            found = best([self.descend(x) for x in chosen])
        else:
            chosen = [given, *drawn[: max(starts - 1, 1)]]
            found = best([self.descend(x, is_relaxed, _ROUGH) for x in chosen])
            found = self.descend(found if is_relaxed else self._rearranged(found), is_relaxed)
        if is_relaxed:  # an arm's worth per unit changes a little with its size
            found = self.descend(evaluator(self._whole(found.layout, found.units)), True)
            found = self.descend(evaluator(self._whole(found.layout, found.units)))
        is_far = self.withdrawals or (self.least is not None and not is_relaxed)
        step = 2 ** max(self.evaluator.given.n.bit_length() - 2, 0) if is_far else 1
        polished = self._polish(found, step)
        return best([*self._ends(), found if polished is found else self.descend(polished)])
