"""Under one cap on expected time, which kind of plan estimates an exponentiated Weibull best?"""

import itertools
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from scipy.optimize import brentq

import jaxcens as jc
from experiments.comparison import Section
from experiments.eissa import HAZARDS

N, M = 32, 24
SPARE = N - M
Maker = Callable[[float], jc.Plan]
STAGES = (0, 2, 5, 9, 14, 18, 22)


def at(stage: int, count: int) -> np.ndarray:
    """The scheme that withdraws ``count`` units at one failure, and the rest at the end."""
    return np.bincount([stage, M - 1], [count, SPARE - count]).astype(int)


def tuned(makers: Iterable[Maker], criterion: Any, life: jc.Lifetime, cap: float) -> jc.Design:
    """Give each candidate the threshold that just meets the cap, then tune the best by gradient."""

    @cache  # the root search asks again for the two ends
    def overtime(share: float, make: Maker) -> float:
        return float(jc.expected_time(life, make(float(life.ppf(share))))) / cap - 1

    plans = []
    for make in makers:
        ends = {share: overtime(share, make) for share in (0.0, 1.0)}
        shares = [share for share, over in ends.items() if over <= 0]
        if len(shares) == 1:
            shares.append(brentq(overtime, 0, 1, (make,), xtol=1e-4))
        plans += [make(float(life.ppf(share))) for share in shares]
    return jc.optimal_plan(min(plans, key=criterion), criterion, max_time=cap, starts=1)


def flexible(early: Any, late: Any, threshold: float) -> jc.Flexible:
    """A flexible plan from two whole schemes, with one threshold for every failure."""
    return jc.Flexible(N, early[:-1], late[:-1], [threshold] * (M - 1))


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
    found["best rule"] = jc.optimal_rule(N, M, criterion, max_time=cap)
    if quick:
        return cap, found
    schemes = [at(*pair) for pair in itertools.product(STAGES, range(2, SPARE + 1, 2))]
    schemes.append(np.array(fixed.removals))
    for name, kind in (("adaptive", jc.Adaptive), ("hybrid", jc.Hybrid)):
        found[name] = tuned((partial(kind, scheme) for scheme in schemes), criterion, life, cap)
    counts = itertools.permutations((0, SPARE // 2, SPARE), 2)
    pairs = [(at(i, a), at(i, b)) for (a, b), i in itertools.product(counts, STAGES)]
    pairs += [(np.array(found[name].removals), np.zeros(M)) for name in ("fixed", "adaptive")]
    found["flexible"] = tuned((partial(flexible, *pair) for pair in pairs), criterion, life, cap)
    return cap, found


def run(report: Section) -> None:
    """Which plan is best under a cap on expected time."""
    report.say(
        f"n = {N}, m = {M}, and the criterion is D for shape and power, at known scale. The cap "
        "is the geometric mean of the times of Type-II and of the best uncapped scheme. The fixed "
        "scheme is proven best. Threshold plans take their removals from the fixed optimum and "
        "from some that withdraw at one failure, and are then tuned by gradient, so they can be "
        "improved on. The best rule is the best of all plans that run to failure m; a hybrid plan "
        "can stop short, and so is not bound by it. Efficiency is the best rule's D over this D, "
        "and the rest is what the plan leaves to gain. The last columns are from a simulation of "
        "each plan, as a check on the large-sample criterion. That criterion means little where "
        "many fits fail."
    )
    figure, (ax,) = report.panels(1, 1)
    rows, hazards = [], list(HAZARDS.items())[: 1 if report.quick else None]
    for place, (hazard, life) in enumerate(hazards):
        cap, found = designs(life, report.quick)
        least = found["best rule"].value
        left = (f"{k} {1 - least / x.value:.1%}" for k, x in found.items() if k != "best rule")
        report.say(f"Left to gain with the {hazard} hazard: {', '.join(left)}.")
        for index, (name, design) in enumerate(found.items()):
            efficiency = least / design.value
            row = {"hazard": hazard, "kind": name, "plan": repr(design.plan), "cap": cap}
            row |= {
                "expected_time": design.expected_time,
                "D": design.value,
                "efficiency": efficiency,
            }
            rows.append(row | ({} if report.quick else simulated_errors(life, design.plan)))
            ax.bar(
                place + 0.14 * (index - 2.5),
                efficiency,
                0.13,
                color=f"C{index}",
                label=None if place else name,
            )
    ax.set_xticks(range(len(hazards)), [hazard for hazard, _ in hazards])
    ax.set_ylabel("efficiency")
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=8, columnspacing=0.8)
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
