"""Eissa, Wu and Ahmed (2019): Tables 1-7 and Figures 1-2."""

from typing import Any

import jax

import jaxcens as jc
from experiments.comparison import Cell, Section, simulated
from experiments.published import table

HAZARDS = {
    "unimodal": jc.ExponentiatedWeibull(0.6, 2.0),
    "bathtub": jc.ExponentiatedWeibull(5.0, 0.1),
    "decreasing": jc.ExponentiatedWeibull(0.5, 0.5),
    "increasing": jc.ExponentiatedWeibull(4.0, 0.6),
}


def time(life: jc.Lifetime, n: int, m: int, p: float = 0.0) -> float:
    """The expected time. With p = 0 the plan is Type-II, and with m = n it is a complete test."""
    return float(jc.expected_time(life, jc.BinomialRemovals(n, m, p)))


def simulation_row(row: dict[str, Any], count: int) -> dict[str, Any]:
    """One row of Tables 1-3."""
    life, plan = (
        jc.ExponentiatedWeibull(0.8, 1.7),
        jc.BinomialRemovals(row["n"], row["m"], row["p"]),
    )
    study = jc.study(jax.random.key(1), life, plan, count, fixed={"scale": 1.0})
    cells: dict[str, Any] = {
        "m": plan.m,
        "p": plan.p,
        "no_maximum_percent": 100 * study.failed / count,
    }
    for name in ("shape", "power"):
        for column, values, errors, unit, places in (
            ("rmse", study.rmse, study.mcse["rmse"], 1, 3),
            ("variance", study.variance, study.mcse["variance"], 1, 3),
            ("width", study.width["wald"], study.mcse["width"]["wald"], 1, 3),
            ("coverage_percent", study.coverage["wald"], study.mcse["coverage"]["wald"], 100, 1),
        ):
            value, error, printed = values[name], errors[name], row[f"printed_{name}_{column}"]
            cells[f"{name}_{column}"] = simulated(
                unit * value, unit * error, count, 1000, printed, places
            )
    return cells


def time_row(life: jc.Lifetime, row: dict[str, Any]) -> dict[str, Any]:
    """One cell of Tables 4-7."""
    n, m, p = row["n"], row["m"], row["p"]
    own, type2 = time(life, n, m, p), time(life, n, m)
    carried = 5e-5 * (1 + type2 / own) / own
    return {
        "n": n,
        "m": m,
        "p": p,
        "time": Cell(own, row["printed_time"], reference=row["exact_time"]),
        "rett3": Cell(
            type2 / own, row["printed_rett3"], reference=row["exact_rett3"], carried=carried
        ),
    }


def figures(report: Section, sizes: tuple[int, ...]) -> None:
    """Figures 1 and 2."""
    (first, upper), (second, lower) = report.panels(2, 2), report.panels(2, 2)
    for (name, life), ax, bx in zip(HAZARDS.items(), upper, lower, strict=True):
        for n in sizes:
            ms = range((n + 1) // 2, n + 1)
            ax.plot(ms, [time(life, n, m) / time(life, n, n) for m in ms], "o-", label=f"n = {n}")
        for p in (0.01, 0.05, 0.1, 0.25, 0.5):
            bx.plot(
                sizes,
                [time(life, n, 7, p) / time(life, n, n) for n in sizes],
                "o-",
                label=f"p = {p}",
            )
        ax.set(title=f"{name} hazard", xlabel="m", ylabel="RETT1")
        bx.set(title=f"{name} hazard", xlabel="n", ylabel="RETT2")
    upper[0].legend()
    lower[0].legend()
    report.figure("figure1", "Figure 1: Type-II time over complete time", first)
    report.figure("figure2", "Figure 2: binomial-removal time over complete time, m = 7", second)


def run(report: Section) -> None:
    """Eissa, Wu and Ahmed: the exponentiated Weibull with binomial removals."""
    count = 10_000 if report.quick else 100_000
    report.say(
        "Tables 1-3 are over converged fits. Where some samples have no maximum, others have a  "
        "very flat one, and these dominate the mean variance and width."
    )
    for number, n in enumerate((20,) if report.quick else (20, 30, 50), 1):
        rows = [row for row in table("eissa_simulation") if row["n"] == n]
        rows = [simulation_row(row, count) for row in rows[: 7 if report.quick else None]]
        report.table(f"table{number}", f"Table {number}: n = {n}, {count:,} replications", rows)
    sizes = (8,) if report.quick else (8, 10, 12, 15)
    for number, (name, life) in enumerate(HAZARDS.items(), 4):
        rows = [r for r in table("eissa_expected_time") if r["table"] == number and r["n"] in sizes]
        caption = f"Table {number}: expected time, {name} hazard"
        report.table(f"table{number}", caption, [time_row(life, row) for row in rows])
    figures(report, sizes)
