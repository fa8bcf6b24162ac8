"""``python -m experiments.coverage [FAMILY ...]``: how often each end of a 90% interval misses.

Each test gets the interval that ``interval`` gives it, with resamples of its own. A study would
tell only the sum of the two tails, so this calls the methods on batches itself. To save time, a
calibrated end is worked out only where the truth is not ``NEAR`` the estimate on that side.
"""

import argparse
import functools
import itertools
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxcens as jc
from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.fitting.batch import fit_each
from jaxcens.fitting.model import Model
from jaxcens.fitting.replay import simulate_each
from jaxcens.intervals.calibrated import calibrate
from jaxcens.intervals.methods import ends_by
from jaxcens.intervals.profile import profile_ends
from jaxcens.intervals.request import IntervalRequest
from jaxcens.intervals.targets import Targets, find_targets
from jaxcens.plans.example_data import example_data
from jaxcens.plans.padding import PaddedPlan, for_sampling
from jaxcens.plans.streams import keys_for, side_key

LEVEL, METHODS, CHUNK = 0.9, ("log", "profile", "calibrated"), 250
NEAR = 0.5  # a root of the deviance that a calibrated end of this level all but always passes
UNITS = {3: 8, 5: 12, 10: 25, 25: 62}  # for each number of failures
PLANS = "fixed", "adaptive", "time-limited"
STRESSES, USE = (150.0, 200.0), {"temp": 120.0}
ACCELERATED: Any = jc.regression(jc.Weibull, scale="arrhenius(temp)")


class Case(NamedTuple):
    life: jc.Lifetime
    fixed: tuple[str, ...] = ()
    at: dict[str, float] | None = None


CASES = {
    "Weibull": Case(jc.Weibull(1.5, 1.0)),
    "lognormal": Case(jc.LogNormal(0.0, 0.8)),
    "gamma": Case(jc.Gamma(2.0, 1.0)),
    "exponentiated Weibull": Case(jc.ExponentiatedWeibull(0.8, 1.7), ("scale",)),
    "Arrhenius": Case(ACCELERATED(1.5, -15, 0.6), at=USE),
}


def plan_for(kind: str, life: jc.Lifetime, n: int, m: int) -> jc.Plan:
    """Even withdrawals; the same until a third would have failed; or m failures on average."""
    removals = np.diff(np.linspace(0, n - m, m + 1).round()).astype(int)
    if kind == "time-limited":
        return jc.TypeI(n, float(life.ppf(m / n)))
    return jc.Progressive(removals) if kind == "fixed" else jc.Adaptive(removals, life.ppf(1 / 3))


def whole_plan(kind: str, case: Case, m: int) -> jc.Plan:
    """An accelerated test shares its units and failures between two stresses."""
    if case.at is None:
        return plan_for(kind, case.life, UNITS[m], m)
    sizes = zip(
        STRESSES, (UNITS[m] - UNITS[m] // 2, UNITS[m] // 2), (m - m // 2, m // 2), strict=True
    )
    return jc.Arms([(plan_for(kind, case.life.at(temp=x), *y), {"temp": x}) for x, *y in sizes])


@jit(static="resamples", effort="batched")
def misses(
    keys: Array,
    life: jc.Lifetime,
    padded: PaddedPlan,
    model: Model,
    targets: Targets,
    resamples: int,
) -> Array:
    """[test, method, end, quantity]: whether the end is past the truth, or NaN if there is none."""
    fits = fit_each(model, simulate_each(keys, life, padded, ordered=False), life)

    truth, outward = targets(life), jnp.array([[1], [-1]])

    def is_past(ends: Array) -> Array:
        return jnp.where(jnp.isnan(ends), jnp.nan, (ends - truth) * outward > 0)

    def judged(key: Array, fit: jc.Fit) -> Array:
        request = IntervalRequest(fit, targets, LEVEL, None, key, resamples, None, "both", padded)
        in_doubt = is_past(profile_ends(fit, targets, NEAR).values) != 0
        own = lax.cond(
            in_doubt.any(),
            lambda: is_past(calibrate(fit, request.roots, in_doubt).ends),
            lambda: jnp.zeros(in_doubt.shape),
        )
        return jnp.stack(
            [*(is_past(ends_by(x, request)) for x in METHODS[:-1]), jnp.where(in_doubt, own, 0)]
        )

    def if_fitted(item: tuple[Array, jc.Fit]) -> Array:
        blank = jnp.full((len(METHODS), 2, len(truth)), jnp.nan)
        return lax.cond(
            item[1].converged, lambda: judged(side_key(item[0], 1), item[1]), lambda: blank
        )

    return lax.map(if_fitted, (keys, fits))


def rows_of(task: tuple[str, str], options: argparse.Namespace) -> list[str]:
    """The table's rows for one family and one kind of plan."""
    jax.config.update("jax_enable_x64", True)
    (name, kind), case = task, CASES[task[0]]
    life, lines = as_floats(case.life), []
    time = float(life.at(**case.at or {}).ppf(0.3))
    for m in options.failures:
        plan, key = whole_plan(kind, case, m), jax.random.key(options.seed)
        model = Model.of(type(life), {x: life.params[x] for x in case.fixed})
        model = model.for_data(example_data(type(life), plan))
        targets = find_targets(
            [jc.Quantile(0.1, case.at), jc.Reliability(time, case.at)], life, model
        )
        settings = (
            life,
            for_sampling(plan, key, 64 if case.at is None and kind == PLANS[2] else 32),
            model,
            targets,
            options.resamples,
        )
        chunks = np.arange(options.replications).reshape(-1, CHUNK)
        found = np.concatenate([misses(keys_for(key, jnp.asarray(x)), *settings) for x in chunks])
        shares, unfitted = 100 * np.nanmean(found, 0), np.isnan(found).all((1, 2, 3))
        cells = [f"{x[0, i]:.1f}, {x[1, i]:.1f}" for i in range(2) for x in shares]
        lost = np.isnan(found[~unfitted, -1]).any((1, 2))
        cells += [f"{100 * unfitted.mean():.0f}", f"{100 * lost.mean():.1f}"]
        lines.append(f"| {name} | {kind} | {m} | {' | '.join(cells)} |")
    return lines


def table(options: argparse.Namespace) -> Iterator[str]:
    """Each cell has the percentage of lower ends above the truth, and of upper ends below it."""
    columns = [f"{quantity}: {method}" for quantity in ("B10", "R") for method in METHODS]
    yield f"| family | plan | m | {' | '.join(columns)} | no fit, % | no end, % |"
    yield "|---" * (len(columns) + 5) + "|"
    tasks = itertools.product(options.families or CASES, options.plans)
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        yield from itertools.chain.from_iterable(
            pool.map(functools.partial(rows_of, options=options), tasks)
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--plans", nargs="+", default=PLANS, choices=PLANS)
    parser.add_argument("--failures", nargs="+", type=int, default=list(UNITS), choices=UNITS)
    parser.add_argument("--replications", type=int, default=2000, help=f"a multiple of {CHUNK}")
    parser.add_argument("--resamples", type=int, default=39)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=2)
    for line in table(parser.parse_args()):
        print(line, flush=True)
