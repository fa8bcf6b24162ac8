"""Under one cap on expected time, which kind of plan estimates an exponentiated Weibull best?"""

import itertools
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

import jaxcens as jc
from experiments.comparison import Section
from experiments.eissa import HAZARDS

N, M = 20, 8
SPARE = N - M


def at(stage: int, count: int) -> np.ndarray:
    """The scheme that withdraws ``count`` units at one failure, and the rest at the end."""
    return np.bincount([stage, M - 1], [count, SPARE - count]).astype(int)


def tuned(plans: Iterable[jc.Plan], criterion: Any, life: jc.Lifetime, cap: float) -> jc.Design:
    """Screen candidates of one kind, then tune the thresholds of the best by gradient."""
    clock = jc.criteria.Time(life)
    best = min((plan for plan in plans if clock(plan) <= cap), key=criterion)
    return jc.optimal_plan(best, criterion, max_time=cap, starts=2)


def designs(life: jc.Lifetime, quick: bool) -> tuple[float, dict[str, jc.Design]]:
    """The cap, and the best plan found of each kind."""
    criterion = jc.criteria.D(life, fixed=["scale"])
    quickest = float(jc.expected_time(life, jc.TypeII(N, M)))
    cap = (quickest * jc.optimal_scheme(N, M, criterion).expected_time) ** 0.5
    fixed = jc.optimal_scheme(N, M, criterion, max_time=cap)
    found = {"fixed": fixed}
    found["binomial"] = jc.optimal_plan(
        jc.BinomialRemovals(N, M, 0.1), criterion, max_time=cap, starts=2
    )
    if quick:
        return cap, found
    times = [*np.asarray(life.ppf(np.linspace(0.04, 0.96, 24))), np.inf]
    schemes = [at(*pair) for pair in itertools.product(range(M - 1), range(1, SPARE + 1))]
    schemes.append(np.array(fixed.removals))
    for name, kind in (("adaptive", jc.Adaptive), ("hybrid", jc.Hybrid)):
        found[name] = tuned(
            itertools.starmap(kind, itertools.product(schemes, times)), criterion, life, cap
        )
    counts = itertools.permutations(range(0, SPARE + 1, 3), 2)
    pairs = [(at(i, a), at(i, b)) for (a, b), i in itertools.product(counts, range(M - 1))]
    pairs += [(np.array(found[name].removals), np.zeros(M)) for name in ("fixed", "adaptive")]
    flexible = (jc.Flexible(N, a[:-1], b[:-1], [t] * (M - 1)) for a, b in pairs for t in times[::2])
    found["flexible"] = tuned(flexible, criterion, life, cap)
    return cap, found


def run(report: Section) -> None:
    """Which plan is best under a cap on expected time."""
    report.say(
        f"n = {N}, m = {M}, and the criterion is D for shape and power, at known scale. The cap  "
        "is the geometric mean of the times of Type-II and of the best uncapped scheme. The fixed "
        "scheme is proven best. Threshold plans take their removals from the fixed optimum and "
        "from schemes that withdraw at one failure, and are then tuned by gradient, so they can be "
        "improved on. Efficiency is the best D over this D. The last columns are from a simulation "
        "of each plan, as a check on the large-sample criterion."
    )
    figure, (ax,) = report.panels(1, 1)
    rows, hazards = [], list(HAZARDS.items())[: 1 if report.quick else None]
    for place, (hazard, life) in enumerate(hazards):
        cap, found = designs(life, report.quick)
        winner = min(found, key=lambda name: found[name].value)
        report.say(f"With the {hazard} hazard, the {winner} plan is best.")
        for index, (name, design) in enumerate(found.items()):
            efficiency = found[winner].value / design.value
            row = {"hazard": hazard, "kind": name, "plan": design.plan, "cap": cap}
            row |= {
                "expected_time": design.expected_time,
                "D": design.value,
                "efficiency": efficiency,
            }
            rows.append(row | ({} if report.quick else simulated_errors(life, design.plan)))
            ax.bar(
                place + 0.16 * (index - 2),
                efficiency,
                0.15,
                color=f"C{index}",
                label=None if place else name,
            )
    ax.set_xticks(range(len(hazards)), [hazard for hazard, _ in hazards])
    ax.set_ylabel("efficiency")
    figure.legend(loc="outside upper center", ncols=5, frameon=False, fontsize=8, columnspacing=0.8)
    report.table("plans", "The best plan of each kind", rows)
    report.figure("plans", "Efficiency of each kind of plan", figure)


def simulated_errors(life: jc.Lifetime, plan: jc.Plan) -> dict[str, float]:
    """The median absolute error of each log estimate, which is infinite for a failed fit."""
    study = jc.study(jax.random.key(5), life, plan, 20_000, fixed=["scale"], keep=True)
    errors = {k: abs(np.log(x / study.truth[k])) for k, x in (study.estimates or {}).items()}
    medians = {
        f"median_log_error_{k}": np.median(np.nan_to_num(x, nan=np.inf)) for k, x in errors.items()
    }
    return medians | {"failed_percent": 100 * study.failed / study.replications}
