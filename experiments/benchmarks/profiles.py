"""Profile intervals: within studies, and for one fit whose likelihood is costly."""

import functools

import jaxcens as jc
from experiments.benchmarks.timing import KEY, report

if __name__ == "__main__":
    plan, of = jc.BinomialRemovals(50, 25, 0.1), {"B10": jc.Quantile(0.1)}
    for life in (jc.Weibull(1.5, 1.0), jc.LogNormal(0.0, 0.8)):
        report(
            f"{type(life).__name__} study, 10,000 replications with three profile intervals",
            functools.partial(jc.study, KEY, life, plan, 10_000, of=of, intervals=["profile"]),
        )
    family = jc.competing(a=jc.Weibull, b=jc.Weibull)
    inspections = jc.Inspections(60, [2, 4, 6, 8, 10], 0.1)
    fit = jc.fit(family, jc.sample(KEY, family(1.2, 10.0, 2.5, 8.0), inspections))  # type: ignore[call-arg]
    wanted: dict[str, str | jc.Quantile] = {"a shape": "a_shape", **of}
    for label, one in wanted.items():
        work = functools.partial(jc.interval, fit, one, method="profile")
        report(f"Two causes under inspections, {label}", work)
