"""Exponential lifetimes with binomial removals: Tables 1-3 and Figures 1-4."""

from typing import Any

import jax
import numpy as np

import jaxcens as jc
from experiments.comparison import Cell, Section, simulated
from experiments.published import numbers, table

SAMPLES = (
    jc.LifeTest(
        numbers("0.278 2.009 6.352 8.286 18.325 19.332 20.333 24.727 25.717 25.877 41.47 84.676"),
        [1, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0],
    ),
    jc.LifeTest(
        numbers("7.212 12.473 12.643 20.369 22.458 35.462 35.949 45.429 50.923 53.898 56.252 56.5"),
        [3, 2, 3, 0, 2, 1, 4, 1, 0, 1, 0, 1],
    ),
)
TRUTH = {"rate": 0.03, "p": 0.2}
PRIORS: dict[str, Any] = {"rate": jc.priors.Gamma(1, 1 / 0.03), "p": jc.priors.Beta(0.1, 0.2)}
STUDY_RATE, STUDY_P, STUDY_PRIOR = 0.3, 0.3, jc.priors.Gamma(1, 1 / 0.3)


def estimates(report: Section) -> None:
    """Tables 1 and 2, and the four figures."""
    results: dict[tuple[int, int, str], tuple[Any, ...]] = {}
    figure, axes = report.panels(2, 2)
    for sample, data in enumerate(SAMPLES, 1):
        fit = jc.fit(jc.Exponential, data)
        joint = jc.fit_removals(fit)
        spans = {
            "rate": jc.interval(fit, "rate", method="wald"),
            "p": joint.interval(method="wald"),
        }
        for name, family in (("rate", jc.Exponential), ("p", jc.BinomialRemovals)):
            belief = jc.posterior(family, data, PRIORS[name])
            results[1, sample, name] = joint.params[name], joint.stderr[name] ** 2, *spans[name]
            results[2, sample, name] = belief.mean(), belief.risk(), *belief.interval()
            jc.plot.posterior(belief, name, axes.pop(0)).set_title(f"sample {sample}")
    rows: dict[int, list[dict[str, Any]]] = {1: [], 2: []}
    for row in table("exponential_binomial_tables1_2"):
        name = row["parameter"]
        estimate, variance, lower, upper = results[row["table"], row["sample"], name]
        rows[row["table"]].append(
            {
                "sample": row["sample"],
                "parameter": name,
                "estimate": Cell(estimate, row["estimate"]),
                "variance": Cell(variance, row["variance"], row["variance_places"]),
                "percent_error": Cell(100 * abs(estimate / TRUTH[name] - 1), row["percent_error"]),
                "lower": Cell(lower, row["lower"]),
                "upper": Cell(upper, row["upper"]),
            }
        )
    report.table("table1", "Table 1: maximum likelihood", rows[1])
    report.say("Assumed priors: exponential with mean 0.03 for the rate, and Beta(0.1, 0.2) for p.")
    report.table("table2", "Table 2: Bayes", rows[2])
    report.figure("figures1-4", "Figures 1-4: priors and posteriors", figure)


@jax.jit
@jax.vmap
def outcomes(time_on_test: Any, failures: Any) -> dict[str, Any]:
    """What Table 3 averages. Two numbers sum up a test, so one program serves every size."""
    data = jc.LifeTest([time_on_test / failures], failed=[failures], removed=[0])
    fit, belief = jc.fit(jc.Exponential, data), jc.posterior(jc.Exponential, data, STUDY_PRIOR)
    wald, credible = jc.interval(fit, "rate", method="wald"), belief.interval(method="credible")
    return {
        "mse_mle": (fit.params["rate"] - STUDY_RATE) ** 2,
        "mse_bayes": (belief.mean() - STUDY_RATE) ** 2,
        "variance": fit.stderr["rate"] ** 2,
        "risk": belief.risk(),
        "coverage_wald": (wald.lower <= STUDY_RATE) & (wald.upper >= STUDY_RATE),
        "coverage_credible": (credible.lower <= STUDY_RATE) & (credible.upper >= STUDY_RATE),
    }


def paper_figures(key: Any, plan: jc.Plan, count: int) -> dict[str, tuple[float, float]]:
    """Table 3 by the paper's sampler, which sorts m exponentials as if no other unit ran."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(count))
    tests = jax.vmap(lambda key: jc.sample(key, jc.Exponential(STUDY_RATE), plan))(keys)
    leaving = np.asarray(tests.removed) + 1
    on_test = leaving[:, ::-1].cumsum(1)[:, ::-1]
    waits = np.diff(np.asarray(tests.times), prepend=0) * on_test / np.arange(plan.m, 0, -1)
    found = outcomes((waits.cumsum(1) * leaving).sum(1), np.full(count, plan.m))
    values = {name: np.asarray(x, float) for name, x in found.items()}
    return {name: (x.mean(), x.std(ddof=1) / count**0.5) for name, x in values.items()}


def figures(grid: Any) -> dict[str, tuple[float, float]]:
    """The columns of Table 3, each with its Monte Carlo error."""

    def pair(study: jc.Study, figure: str, *method: str) -> tuple[float, float]:
        found = getattr(study, figure), study.mcse[figure]
        value, error = (x[method[0]] if method else x for x in found)
        return value["rate"], error["rate"]

    mle, bayes = grid["MLE"], grid["Bayes"]
    return {
        "mse_mle": pair(mle, "mse"),
        "mse_bayes": pair(bayes, "mse"),
        "variance": pair(mle, "variance"),
        "risk": pair(bayes, "variance"),
        "coverage_wald": pair(mle, "coverage", "wald"),
        "coverage_credible": pair(bayes, "coverage", "credible"),
    }


def simulation(report: Section) -> None:
    """Table 3."""
    count, printed, rows = 20_000, table("exponential_binomial_table3"), []
    life, key, intervals = jc.Exponential(STUDY_RATE), jax.random.key(3), ("wald", "credible")
    estimators: dict[str, Any] = {"MLE": "likelihood", "Bayes": jc.Bayes(STUDY_PRIOR)}
    for row in printed[3:4] if report.quick else printed:
        plan = jc.BinomialRemovals(row["n"], round(row["n"] * row["percent"] / 100), STUDY_P)
        grid = jc.study(key, life, plan, count, estimators=estimators, intervals=intervals)
        found = {"": figures(grid), "_paper_sampler": paper_figures(key, plan, count)}
        cells = {
            name + suffix: simulated(*pairs[name], count, 1000, row[name], 6)
            for name in list(row)[2:]
            for suffix, pairs in found.items()
        }
        rows.append({"n": plan.n, "m": plan.m} | cells)
    report.say(
        f"The paper gives no settings for Table 3. Assumed: rate {STUDY_RATE} and p = {STUDY_P}, "
        "at which its sampler gives figures like those printed, and an exponential prior whose "
        "mean is the true rate. Each figure is shown for a correct sampler and for the paper's."
    )
    report.table("table3", f"Table 3: {count:,} replications", rows)


def run(report: Section) -> None:
    """Exponential lifetimes with binomial removals."""
    estimates(report)
    simulation(report)
