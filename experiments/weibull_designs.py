"""Optimal Weibull schemes, by enumeration and by gradient, against an independent enumeration."""

from typing import Any

import jaxcens as jc
from experiments.comparison import Cell, Section
from experiments.published import table

NEVER = 1000.0  # a cap that no scheme reaches, so that rows with and without one share programs


def criterion_of(row: dict[str, Any]) -> Any:
    """The criterion that a row of the reference table names."""
    life, (name, _, p) = jc.Weibull(row["shape"], row["scale"]), row["criterion"].partition(" ")
    return jc.criteria.QuantileVariance(life, float(p)) if p else getattr(jc.criteria, name)(life)


def run(report: Section) -> None:
    """Optimal schemes for the Weibull."""
    rows = []
    for row in table("weibull_optimal_schemes")[: 3 if report.quick else None]:
        cap = row["max_time"] or NEVER
        best, quick = (
            jc.optimal_scheme(row["n"], row["m"], criterion_of(row), max_time=cap, method=m)
            for m in ("exhaustive", "gradient")
        )
        gap = 100 * (quick.value / best.value - 1)
        if gap > 0.5 or " ".join(map(str, best.removals)) != row["best_removals"]:
            report.faults.append(f"the search missed {row}")
        setting = {name: row[name] for name in ("shape", "n", "m", "criterion", "max_time")}
        value = Cell(best.value, reference=row["best_value"])
        rows.append(setting | {"best": best.removals, "value": value, "gradient_gap_percent": gap})
    report.table("weibull", "Proven optima, and how far above them the gradient method ends", rows)
