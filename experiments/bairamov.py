"""Bairamov and Parsi (2011): samples like Tables 1-2, and Tables 3-4."""

import math
from typing import Any

import jax
import numpy as np

import jaxcens as jc
from experiments.comparison import Cell, Section
from experiments.published import numbers, table

KEY = jax.random.key(4)
EXAMPLES = (
    (5.0, 35, "1 0 0 0 2 1 2 3 1", "4 1 0 2 5 3 2 4 2", "0.2 0.5 0.8 0.9 1.5 2 2.1 2.6 3"),
    (2.0, 20, "2 2 0 1 0 2 1", "5 2 0 1 0 2 1", "0.1 0*6"),
)


def three_plans(n: int, early: str, late: str, thresholds: Any) -> dict[str, jc.Flexible]:
    """The flexible plan, and the fixed schemes it becomes if every failure is early or late."""
    count = len(numbers(early))
    times = {"early": [math.inf] * count, "flexible": thresholds, "late": [0] * count}
    return {name: jc.Flexible(n, early, late, limits) for name, limits in times.items()}


def sample_rows(mean_life: float, n: int, *rules: str) -> list[dict[str, Any]]:
    """One sample under each of the three plans, from the same random numbers."""
    plans = three_plans(n, *rules)
    tests = {name: jc.sample(KEY, jc.Exponential(1 / mean_life), x) for name, x in plans.items()}
    late = np.asarray(tests["flexible"].times) > np.append(plans["flexible"].thresholds, 0)
    return [
        {"i": i + 1, "is_late": int(late[i]), "removed": int(tests["flexible"].removed[i])}
        | {f"time_{name}": float(test.times[i]) for name, test in tests.items()}
        for i in range(len(late))
    ]


def time_row(row: dict[str, Any], count: int) -> dict[str, Any]:
    """One row of Tables 3-4, exact and simulated. The paper simulates 1,000 tests."""
    life = jc.Exponential(1 / row["mean_life"])
    cells = {name: row[name] for name in ("n", "m")}
    cells["thresholds"] = " ".join(f"{t:g}" for t in numbers(row["thresholds"]) if t)
    for name, plan in three_plans(row["n"], row["early"], row["late"], row["thresholds"]).items():
        runs = jc.monte_carlo(KEY, life, plan, count)
        error, exact = math.sqrt(runs.time_variance / 1000), jc.expected_time(life, plan)
        cells[name] = Cell(exact, row[f"printed_{name}"], 3, error, row[f"exact_{name}"])
        cells[f"{name}_simulated"] = runs.expected_time
    return cells


def run(report: Section) -> None:
    """Bairamov and Parsi: flexible progressive censoring."""
    for number, example in enumerate(EXAMPLES[: 1 if report.quick else None], 1):
        caption = f"Like Table {number}: a new sample with n = {example[1]}"
        report.table(f"table{number}", caption, sample_rows(*example))
    count = 20_000
    for number in (3, 4):
        rows = [row for row in table("bairamov_expected_time") if row["table"] == number]
        rows = [time_row(row, count) for row in rows[: 9 if report.quick else None]]
        caption = f"Table {number}: expected time, exact and from {count:,} replications"
        report.table(f"table{number}", caption, rows)
