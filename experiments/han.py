"""Han, Optimal nonparametric quantile estimation: Tables 1-10, by full enumeration."""

import itertools
import math
from typing import Any

import jaxcens as jc
from experiments.comparison import Cell, Section
from experiments.published import table


def best_interval(removals: tuple[int, ...], p: float, level: float) -> dict[str, Any]:
    """The ranks and coverage of a scheme's interval, which do not depend on the failure times."""
    span = jc.quantile_interval(jc.LifeTest(range(1, len(removals) + 1), removals), p, level)
    return {"ranks": span.ranks, "coverage": span.coverage}


def search(row: dict[str, Any]) -> dict[str, Any]:
    """One level of one table."""
    criterion = jc.criteria.IntervalMass(row["quantile"], row["level"])
    design = jc.optimal_scheme(row["n"], row["m"], criterion, method="exhaustive", top=1)
    assert design.worst is not None
    figures = {
        "count": design.feasible,
        "best_mass": design.value,
        "worst_mass": design.worst.value,
        "type2_mass": design.value / design.type2_efficiency
        if design.type2_efficiency
        else math.inf,
    }
    return {
        "level": row["level"],
        **{
            k: Cell(x, row[f"printed_{k}"], reference=row[f"exact_{k}"] or math.inf)
            for k, x in figures.items()
        },
        "best": design.removals,
        **best_interval(design.removals, row["quantile"], row["level"]),
        "worst": design.worst.removals,
        "worst_efficiency": design.value / design.worst.value,
        "type2_efficiency": design.type2_efficiency,
    }


def run(report: Section) -> None:
    """Han: optimal schemes for distribution-free intervals."""
    printed = table("han_optimal_schemes")[: 6 if report.quick else None]
    report.say("A mass of inf means that the scheme has no interval at that level.")
    beaten = 0
    for (number, n, m), group in itertools.groupby(printed, lambda r: (r["table"], r["n"], r["m"])):
        rows = [search(row) for row in group]
        masses = [row["best_mass"] for row in rows]
        beaten += sum(mass.differs and mass.computed < mass.printed for mass in masses)
        report.table(f"table{number}", f"Table {number}: the median, n = {n}, m = {m}", rows)
    report.say(f"Enumeration beats the printed optimum in {beaten} of {len(printed)} rows.")
