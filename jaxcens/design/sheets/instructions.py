"""The steps of one arm of a plan, in words. They are read off its rules, whatever its kind."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.core.reporting.wording import counted, figure, listed, ordinal, percent, with_unit
from jaxcens.core.types import AnyArray, Tree
from jaxcens.data.covariates import paths_in
from jaxcens.data.lifetest import LifeTest
from jaxcens.design.criteria.running import now_of, running_units
from jaxcens.exact.removal_tables import thresholds_of
from jaxcens.lifetimes.base import Lifetime
from jaxcens.plans.base import (
    Plan,
    can_stop_early,
    deadlines_of,
    has_removal_chances,
    removal_by_key,
)
from jaxcens.plans.kinds.rule import Rule
from jaxcens.plans.kinds.timed import Timed, withdrawn_at

_AT_RANDOM = ", chosen at random"


class Step(NamedTuple):
    """An instruction. It is due at a ``failure`` of this plan, or at a set ``time``, or at once."""

    action: str
    failure: int | None = None
    time: float | None = None


@jit
def _kept(rules: Plan, times: AnyArray) -> Array:
    """[failure, spare, time]: the spare units that stay on test, as a ``Rule`` holds them."""

    def kept(i: Array, spare: Array, time: Array) -> Array:
        gone = removal_by_key(rules, i, time, spare, jax.random.key(0))
        return spare - jnp.clip(gone, 0, spare).astype(int)

    m = rules.unwrapped().m
    over_times = jax.vmap(kept, (None, None, 0))
    each = jax.vmap(jax.vmap(over_times, (None, 0, None)), (0, None, None))
    return each(jnp.arange(m - 1), jnp.arange(rules.n - m + 1), jnp.asarray(times))


def _as_rule(rules: Plan) -> Rule | None:
    """A plan's withdrawals as a table, unless they are random or no table can hold them."""
    if has_removal_chances(rules):
        return None
    with contextlib.suppress(ValueError):
        cuts = thresholds_of(rules.unwrapped())
        margin = 1 + abs(cuts).max(initial=0)
        first = cuts.min(initial=1)
        edges = np.r_[0 if first > 0 else first - margin, cuts, 2 * margin]
        return Rule(rules.n, cuts, _kept(as_floats(rules), (edges[1:] + edges[:-1]) / 2))
    return None


def _how_many(running: np.ndarray, kept: np.ndarray, needed: int) -> str:
    """The withdrawal in the simplest words that hold for each number that can be running."""
    gone = running - kept
    if not gone.any():
        return "none"
    if len(running) == 1:
        return f"{gone[0]:,} of the {running[0]:,} running"
    if np.ptp(gone) == 0:
        return f"{gone[0]:,} of those running"
    if np.array_equal(kept, np.minimum(running, kept.max())):
        return f"all but {kept.max():,} of those running"
    if np.array_equal(kept, np.maximum(running - gone.max(), needed)):
        return f"{gone.max():,} of those running, but leave at least {needed:,}"
    return listed([f"{x:,} if {y:,} are running" for x, y in zip(gone, running, strict=True) if x])


@dataclasses.dataclass(frozen=True)
class Instructions:
    """How to run a ``plan`` at a ``setting``. With ``given``, it is the rest of that test."""

    plan: Plan
    setting: dict[str, Tree]
    unit: str | None
    given: LifeTest | None = None

    def steps(self) -> list[Step]:
        """The first step, those at set times, and then those at failures in their order."""
        steps = [Step(self._opening()), *self._changes_of_stress()]
        if self._rules.withdraws_at_set_times:
            return [*steps, *self._visits(cast(Timed, self._rules))]
        return [*steps, *self._deadlines(), *self._withdrawals(), *self._last_failure()]

    @property
    def _rules(self) -> Plan:
        """The plan that is run on the units, or on whatever groups or sets they are in."""
        plan = self.plan.without_groups()[0]
        return plan if plan.has_one_population else plan.inner_plans()[0]

    @property
    def _noun(self) -> str:
        """What the counts are of."""
        plan, size = self.plan.without_groups()
        return "group" if size else "set" if plan.on_sets() else "unit"

    @property
    def _seen(self) -> int:
        return 0 if self.given is None else int(self.given.failures)

    def _time(self, time: float) -> str:
        return with_unit(figure(time), self.unit) if self.unit else f"time {figure(time)}"

    def _at_failure(self, number: int) -> str:
        return f"At the {ordinal(self._seen + number)} failure"

    def _opening(self) -> str:
        (plan, size), units = self.plan.without_groups(), counted(self.plan.n, "unit")
        if self.given is not None:
            extra = running_units(self.given) - self.plan.n
            start = f"withdraw {extra:,} at random, and keep" if extra else "keep"
            first = f"At {self._time(now_of(self.given))}, {start} the {units} running"
        else:
            paths = paths_in(self.setting)
            levels = self.setting | {name: path.example_at(0) for name, path in paths.items()}
            where = listed([f"{name} = {_level(x)}" for name, x in levels.items()])
            first = f"Put {units} on test{f' at {where}' * bool(where)}"
        if size:
            first += f", in groups of {size}. A group is taken off at its first failure"
        if not plan.has_one_population:
            groups = plan.units_by_setting(Lifetime)
            first += ": " + listed([f"{n:,} of {next(iter(x.values()))}" for n, x in groups])
        if plan.on_sets():
            first += ". A set is one of each, and a failure takes the rest of its set off with it"
        if self._rules.is_inspected:
            return f"{first}. Failures need only be counted, at the times below."
        missed = self._rules.unobserved_failures
        after = f" after the first {missed}, which need only be counted" * bool(missed)
        return f"{first}. Record the time of each failure{after}."

    def _changes_of_stress(self) -> Iterator[Step]:
        for name, path in paths_in(self.setting).items():
            if not path.is_stepwise and (rate := path.example_at(1) - path.example_at(0)):  # type: ignore[operator]
                each = f"{figure(100 * rate)} in every 100 {self.unit or 'units of time'}"
                yield Step(f"From the start, raise {name} steadily, by {each}.")
            for time in (x for x in np.ravel(path.change_times()).tolist() if x < math.inf):
                level = _level(path.example_at(time))
                yield Step(f"At {self._time(time)}, change {name} to {level}.", time=time)

    def _visits(self, plan: Timed) -> Iterator[Step]:
        counts, chances = np.arange(plan.n + 1), plan.leaving_chances()
        for k, time in enumerate(np.asarray(plan.times).tolist()):
            gone = np.asarray(jax.vmap(lambda x, k=k: withdrawn_at(plan, k, x))(counts))
            share, actions = float(plan.shares[k]), ["count the new failures"] * plan.is_inspected
            if k == len(plan.times) - 1:
                actions.append("stop the test")
            elif chances is not None and chances[k] > 0:
                chance = percent(float(chances[k]), 3)
                actions.append(f"give each {self._noun} a {chance} chance of being withdrawn")
            elif share and abs(gone - share * counts).max() < 1 + 1e-6:
                actions.append(
                    f"withdraw {percent(share, 3)} of those running{_AT_RANDOM}, rounding down"
                )
            elif gone.any() and np.array_equal(gone, np.minimum(counts, gone.max())):
                actions.append(f"withdraw {gone.max():,} of those running{_AT_RANDOM}")
            elif gone.any():
                actions.append(f"withdraw {_how_many(counts, counts - gone, 0)}{_AT_RANDOM}")
            if actions:
                yield Step(f"At {self._time(time)}, {', and '.join(actions)}.", time=time)

    def _deadlines(self) -> Iterator[Step]:
        deadlines = np.asarray(deadlines_of(as_floats(self._rules))).tolist()
        for time, run in itertools.groupby(range(len(deadlines)), deadlines.__getitem__):
            least, *_, most = (counts := list(run))[0], counts[-1]
            terms = [f"at least {self._seen + least:,}"] * (least > 0)
            terms += [f"no more than {self._seen + most:,}"] * (most < len(deadlines) - 1)
            test = f"the failures number {listed(terms)}" if terms else "it is still running"
            later = f" If the {ordinal(self._seen + least)} failure comes later, stop at it."
            if time < math.inf:
                action = f"At {self._time(time)}, stop the test if {test}.{later * (least > 0)}"
                yield Step(action, time=time)

    def _withdrawals(self) -> Iterator[Step]:
        rules, of = self._rules, "" if self._noun == "unit" else f" {self._noun}s"
        m, first = rules.unwrapped().m, rules.unobserved_failures + 1
        if (removals := rules.unwrapped().scheduled_removals()) is not None:
            running = rules.n - 1 - np.r_[0, np.cumsum(np.asarray(removals) + 1)]
            for i in np.flatnonzero(removals[:-1]).tolist():
                many = f"{int(removals[i]):,} of the {int(running[i]):,}{of} running"
                yield Step(f"{self._at_failure(i + 1)}, withdraw {many}{_AT_RANDOM}.", i + 1)
        elif rule := _as_rule(rules):
            for failure, running, table in rule.cases():
                words = [_how_many(running, kept, m - failure) for kept in table.T]
                if set(words) != {"none"}:
                    action = self._by_period(words, np.asarray(rule.times))
                    yield Step(
                        self._at_failure(failure) + action.replace(" running", f"{of} running"),
                        failure,
                    )
        elif first < m:
            span = f"the {ordinal(self._seen + first)} to the {ordinal(self._seen + m - 1)}"
            yield Step(
                f"At each failure from {span}, leave as many {self._noun}s running as there are "
                f"failures still to come. Of the rest, {rules.unwrapped().removals_in_words()}.",
                first,
            )

    def _by_period(self, words: list[str], cuts: np.ndarray) -> str:
        """The rest of a sentence that says how many to withdraw, by the time of the failure."""
        ends = [
            (text, end)
            for text, later, end in zip(words, words[1:], cuts, strict=False)
            if text != later
        ]
        if not ends:
            return f", withdraw {words[0]}{_AT_RANDOM}."
        cases = [f"by {self._time(end)}, withdraw {text}" for text, end in ends]
        cases.append(f"later, withdraw {words[-1]}")
        return f": if it comes {'; if '.join(cases)}. Choose at random."

    def _last_failure(self) -> Iterator[Step]:
        rules = self._rules
        removals = rules.scheduled_removals()
        if rules.m < rules.n:
            left = "any" if removals is None else f"the {int(removals[-1]):,}"
            rest = f", and record {left} still running" * (removals is None or bool(removals[-1]))
            yield Step(f"{self._at_failure(rules.m)}, stop the test{rest}.", rules.m)
        elif not can_stop_early(rules):
            yield Step(f"When every {self._noun} has failed, stop the test.", rules.m)


def _level(value: object) -> str:
    """A number or a label, as a plan's arm holds it."""
    value = np.asarray(value, object).item()
    return value if isinstance(value, str) else figure(cast(float, value))
