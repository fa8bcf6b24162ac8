"""The search: quasi-Newton steps in the continuous settings, and moves in the whole ones.

Slopes are by differences. They cost one pass for each setting, as forward derivatives do, but need
no program beyond those that give the value, and compiling is most of the wait.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import minimize

from jaxcens.design.criteria import Criterion, Precision
from jaxcens.design.tuning.settings import ArmTuple, TunedSetting, rules_of, with_field
from jaxcens.design.tuning.trials import Evaluator, Trial

_RANDOM_STARTS, _STEPS, _POLISH_STEPS = 40, 60, 12
_MARGIN, _GAIN, _HUGE = 1e-8, 1e-7, 1e4


def best(trials: Sequence[Trial]) -> Trial:
    """The best of some trials: the first, if several tie."""
    return min(trials, key=lambda trial: trial.rank)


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

    def _at(self, layout: ArmTuple, x: np.ndarray, is_relaxed: bool) -> Trial:
        sizes = np.cumsum([math.prod(setting.shape) for setting in self.tuned], dtype=int)
        *parts, shares = np.split(x, sizes)
        for setting, part in zip(self.tuned, parts, strict=True):
            layout = setting.written(layout, part)
        if not is_relaxed:
            return self.evaluator(layout)
        fewest, spare = self._spare(layout)
        weights = np.bincount(self.evaluator.free, shares + 1e-12, len(layout))
        return self.evaluator(layout, fewest + spare.sum() * weights / weights.sum())

    def _coordinates(self, trial: Trial, is_relaxed: bool) -> np.ndarray:
        parts = [np.zeros(0), *(setting.read(trial.layout) for setting in self.tuned)]
        if is_relaxed:
            fewest, spare = self._spare(trial.layout)
            spare = (spare if trial.units is None else trial.units - fewest).clip(0)
            parts.append(spare[list(self.evaluator.free)] / (spare.sum() or 1))
        return np.concatenate(parts)

    def descend(self, start: Trial, is_relaxed: bool = False, steps: int = _STEPS) -> Trial:
        """The best point that is seen on the way down. One over a limit first goes toward it."""
        seen: dict[bytes, Trial] = {}
        unit, is_logged = (
            abs(start.value) or 1,
            isinstance(self.evaluator.goal.objective, Precision),
        )

        def at(x: np.ndarray) -> Trial:
            if x.tobytes() not in seen:
                seen[x.tobytes()] = self._at(start.layout, np.nan_to_num(x), is_relaxed)
            return seen[x.tobytes()]

        def height(x: np.ndarray) -> float:
            return min(math.log(at(x).value) if is_logged else at(x).value / unit, _HUGE)

        def room(x: np.ndarray) -> np.ndarray:
            return -np.arcsinh(at(x).excess.clip(max=1e300)) - _MARGIN

        x = self._coordinates(start, is_relaxed)
        box = [pair for setting in self.tuned for pair in setting.box.T]
        box += [(0, 1)] * (len(x) - len(box))
        if not len(x):
            return start
        slsqp = functools.partial(
            minimize, method="SLSQP", tol=1e-11, options={"maxiter": steps, "eps": 1e-7}
        )
        if at(x).rank[0]:  # the last coordinate is the room under the tightest limit
            rule = {"type": "ineq", "fun": lambda y: room(y[:-1]) - y[-1]}
            y, limits = np.append(x, room(x).min()), [*box, (None, 1e-4)]
            slsqp(lambda y: -y[-1], y, bounds=limits, constraints=rule)
            x = np.frombuffer(min(seen, key=lambda key: seen[key].rank))
        if not at(x).rank[0] and (unit := abs(at(x).value) or 1) < math.inf:
            rules = [{"type": "ineq", "fun": room}] * bool(len(start.excess))
            slsqp(height, x, bounds=box, constraints=rules)
        return best([*[start] * (not is_relaxed), *seen.values()])

    def _random_starts(self, is_relaxed: bool) -> Iterator[Trial]:
        generator, count = np.random.default_rng(0), len(self.evaluator.free) * is_relaxed
        for height in np.linspace(0, 1, _RANDOM_STARTS if self.tuned else 0):
            parts = [setting.random_coordinates(generator, height) for setting in self.tuned]
            x = np.concatenate([*parts, 0.2 + generator.random(count)])
            yield self._at(self.start, x, is_relaxed)

    def _whole(self, trial: Trial) -> Trial:
        """Round the units, with the largest remainders going up."""
        fewest, spare = self._spare(trial.layout)
        wanted = ((fewest + spare if trial.units is None else trial.units) - fewest).clip(0)
        if spare.sum() < 0:
            raise ValueError(
                f"least_share is impossible in whole groups: it needs {fewest.sum()} units, and "
                f"there are {(fewest + spare).sum()}"
            )
        counts, rest = np.divmod(wanted * spare.sum() / (wanted.sum() or 1) / self.grain + 1e-9, 1)
        counts[np.argsort(-rest)[: spare.sum() // self.grain - int(counts.sum())]] += 1
        return self.evaluator(self._sized(trial.layout, fewest + self.grain * counts))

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
            tuned = (
                self.descend(x, steps=_POLISH_STEPS) for x in sorted(moves, key=lambda x: x.rank)
            )
            better = next((x for x in tuned if x.rank < bar), None)
            trial, step = (trial, step // 2) if better is None else (better, step)
        return trial

    def _ends(self) -> Iterator[Trial]:
        """Every threshold at 0, and at never, which no descent reaches."""
        size = sum(math.prod(setting.shape) for setting in self.tuned)
        is_closed = all(setting.is_closed for setting in self.tuned) and self.least is None
        for x in (-np.inf, np.inf) if size and is_closed else ():
            yield self._at(self.start, np.full(size, x), False)

    def run(self, starts: int) -> Trial:
        """The best trial that is found, from the given arms and from the best few random starts."""
        is_relaxed = self.least is not None and isinstance(self.evaluator.goal.objective, Criterion)
        given = self.evaluator(self.start)
        given = self._whole(given) if self.least is not None else given
        given = self._at(given.layout, self._coordinates(given, is_relaxed), is_relaxed)
        drawn = sorted(self._random_starts(is_relaxed), key=lambda x: x.rank)[: max(starts - 1, 1)]
        found = best([self.descend(x, is_relaxed) for x in (given, *drawn)])
        if is_relaxed:  # an arm's worth per unit changes a little with its size
            found = self.descend(self._whole(self.descend(self._whole(found), True)))
        is_far = self.withdrawals or (self.least is not None and not is_relaxed)
        step = 2 ** max(self.evaluator.given.n.bit_length() - 2, 0) if is_far else 1
        polished = self._polish(found, step)
        return best([*self._ends(), found if polished is found else self.descend(polished)])
