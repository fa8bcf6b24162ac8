"""A study of an accelerated test against lifelines and R, and one large regression."""

import shutil
import subprocess
import tempfile
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
from lifelines import WeibullAFTFitter

import jaxcens as jc
from experiments.benchmarks.timing import KEY, cold_and_warm, peak_megabytes, seconds

LIFE = jc.regression(jc.Weibull, scale="arrhenius(temp)")(3.0, -13.35, 0.838)  # type: ignore[call-arg]
PLAN = jc.Arms([(jc.TypeII(20, 15), {"temp": temp}) for temp in (170, 190, 220)])
REPLICATIONS, PEER_FITS, ROUNDS = 100_000, 20, 5
SURVREG = """
library(survival); tests <- split(read.csv(commandArgs(TRUE)), ~test)
fit <- function(d) survreg(Surv(time, event) ~ x, d, weights = count)
cat(system.time(for (i in 1:20) lapply(tests, fit))[["elapsed"]] / (20 * length(tests)))
"""


def frame(i: int) -> pd.DataFrame:
    """Replication i, with a row for each failure and one for each arm's survivors."""
    rows = pd.DataFrame(jc.sample(jax.random.fold_in(KEY, i), LIFE, PLAN).rows())
    rows["x"] = 11604.518 / (rows.temp + 273.15) - 25  # centred, as the peers prefer
    both = [rows.assign(event=1, count=rows.failed), rows.assign(event=0, count=rows.removed)]
    return pd.concat(both, ignore_index=True).query("count > 0")[["time", "event", "count", "x"]]


def lifelines(rows: pd.DataFrame) -> Any:
    return (
        WeibullAFTFitter().fit(rows, "time", "event", weights_col="count").params_["lambda_", "x"]
    )


def survreg(frames: list[pd.DataFrame]) -> float:
    """Seconds a fit, by R's own clock."""
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        pd.concat([x.assign(test=i) for i, x in enumerate(frames)]).to_csv(file.name)
        return float(subprocess.check_output(["Rscript", "-e", SURVREG, file.name]))


def large() -> None:
    generator = np.random.default_rng(0)
    x, slopes = generator.normal(size=(19, 100_000)), generator.normal(0, 0.2, 19)
    times = np.exp(slopes @ x) * generator.weibull(1.5, x.shape[1])
    columns = {f"x{i}": column for i, column in enumerate(x)}
    data = jc.LifeTest.from_events(times.clip(max=2), times < 2, covariates=columns)
    family = jc.regression(jc.Weibull, scale=" + ".join(columns))
    cold, warm = cold_and_warm(lambda: jc.fit(family, data).params, 1)
    found = list(jc.fit(family, data).params.values())[2:]
    assert np.allclose(np.array(found), slopes, atol=0.02)
    print(
        f"20 coefficients, 100,000 rows: {cold:.1f} s, then {warm:.1f} s; {peak_megabytes():.0f} MB"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    large()
    frames = [frame(i) for i in range(PEER_FITS)]
    ours = (jc.study(KEY, LIFE, PLAN, PEER_FITS, keep=True).estimates or {})["scale_temp"]
    assert np.allclose([lifelines(rows) for rows in frames], ours, rtol=1e-3)
    jobs = {
        "jaxcens": lambda: seconds(lambda: jc.study(KEY, LIFE, PLAN, REPLICATIONS)) / REPLICATIONS,
        "lifelines": lambda: seconds(lambda: list(map(lifelines, frames))) / PEER_FITS,
    } | ({"survreg": lambda: survreg(frames)} if shutil.which("Rscript") else {})
    medians = np.median([[job() for job in jobs.values()] for _ in range(ROUNDS)], 0)
    for name, time in zip(jobs, medians, strict=True):
        print(f"{name}: {1e6 * time:,.1f} µs a replication, {time / medians[0]:,.0f} times ours")
