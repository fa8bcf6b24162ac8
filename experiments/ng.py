"""Ng, Kundu and Chan (2009): Tables 1-3."""

import itertools
from typing import Any

import jax

import jaxcens as jc
from experiments.comparison import Cell, Section, simulated
from experiments.published import table

LIFE, KEY, THEIRS = jc.Exponential(1.0), jax.random.key(2), 10_000
METHODS = {
    "EX": "exact-conditional",
    "NA": "wald",
    "NL": "log",
    "LR": "profile",
    "PB": "percentile",
    "TB": "bootstrap-t",
    "BN": "credible",
}
FLAT, VAGUE = jc.priors.Gamma(0, 0), jc.priors.Gamma(0.1, 0.1)
RESAMPLES = 279  # the 2.5% points then fall on whole ranks


def rate(data: jc.LifeTest) -> dict[str, Any]:
    """The estimate, which is 0 when a hybrid test ends with no failure."""
    return {"rate": data.failures / data.time_on_test}


def vague_covers(data: jc.LifeTest, _: Any) -> Any:
    lower, upper = jc.posterior(jc.Exponential, data, VAGUE).interval()
    return (lower <= LIFE.rate) & (upper >= LIFE.rate)


def vague_width(data: jc.LifeTest, _: Any) -> Any:
    return jc.posterior(jc.Exponential, data, VAGUE).interval().width


def estimator_row(row: dict[str, Any], count: int) -> dict[str, Any]:
    """One row of Table 1."""
    adaptive, hybrid = (
        kind(row["removals"], row["threshold"]) for kind in (jc.Adaptive, jc.Hybrid)
    )
    cells = {name: row[name] for name in ("n", "threshold", "removals")}
    for prefix, plan in (("", adaptive), ("hybrid_", hybrid)):
        study = jc.study(KEY, LIFE, plan, count, estimator=rate)
        rmse = study.rmse["rate"]
        for name, value, error in (
            (f"{prefix}bias", study.bias["rate"], study.mcse["bias"]["rate"]),
            (f"{prefix}mse", rmse**2, 2 * rmse * study.mcse["rmse"]["rate"]),
        ):
            cells[name] = simulated(value, error, count, THEIRS, row[f"printed_{name}"], 4)
    exact = {
        "time": jc.expected_time(LIFE, adaptive),
        "hybrid_time": jc.expected_time(LIFE, hybrid),
        "hybrid_failures": jc.expected_failures(LIFE, hybrid),
        "p_no_failure": jc.failure_count_probabilities(LIFE, adaptive, row["threshold"])[0],
    }
    return cells | {
        k: Cell(x, row[f"printed_{k}"], reference=row[f"exact_{k}"]) for k, x in exact.items()
    }


def interval_rows(printed: list[dict[str, Any]], count: int) -> list[dict[str, Any]]:
    """The eight methods under one plan."""
    study = jc.study(
        KEY,
        LIFE,
        jc.Adaptive(printed[0]["removals"], printed[0]["threshold"]),
        count,
        intervals=METHODS.values(),
        prior=FLAT,
        resamples=RESAMPLES,
        statistics={"coverage": vague_covers, "width": vague_width},  # BA: a second prior
    )
    rows = []
    for row in printed:
        cells = {name: row[name] for name in ("n", "threshold", "removals", "method")}
        for kind, column, unit, places in (
            ("coverage", "coverage_percent", 100, 2),
            ("width", "width", 1, 3),
        ):
            value, error = study.statistics[kind], study.mcse["statistics"][kind]
            if method := METHODS.get(row["method"]):
                value, error = (
                    getattr(study, kind)[method]["rate"],
                    study.mcse[kind][method]["rate"],
                )
            cells[column] = simulated(
                unit * value, unit * error, count, THEIRS, row[f"printed_{column}"], places
            )
        rows.append(cells)
    return rows


def run(report: Section) -> None:
    """Ng, Kundu and Chan: adaptive progressive censoring."""
    count = 1000 if report.quick else THEIRS
    rows = [
        estimator_row(row, 10 * count) for row in table("ng_table1")[: 9 if report.quick else None]
    ]
    report.table("table1", f"Table 1: adaptive against hybrid, {10 * count:,} replications", rows)

    def plan_of(row: dict[str, Any]) -> tuple[Any, ...]:
        return row["n"], row["removals"], row["threshold"]

    report.say(
        f"The paper gives no number of resamples; these use {RESAMPLES}. TB subtracts the t "
        "quantiles, where the paper adds them."
    )
    for number, m in ((2, 5),) if report.quick else ((2, 5), (3, 10)):
        printed = sorted((row for row in table("ng_tables2_3") if row["m"] == m), key=plan_of)
        groups = [list(group) for _, group in itertools.groupby(printed, plan_of)]
        rows = [
            x
            for group in groups[: 3 if report.quick else None]
            for x in interval_rows(group, count)
        ]
        report.table(f"table{number}", f"Table {number}: m = {m}, {count:,} replications", rows)
