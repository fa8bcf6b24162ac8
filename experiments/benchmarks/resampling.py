"""One large bootstrap, and a study of many."""

import functools

import jaxcens as jc
from experiments.benchmarks.timing import KEY, report

if __name__ == "__main__":
    life, plan = jc.ExponentiatedWeibull(0.8, 1.7), jc.BinomialRemovals(50, 25, 0.1)
    fixed, methods = {"scale": 1.0}, ("percentile", "bootstrap-t")
    fit = jc.fit(type(life), jc.sample(KEY, life, plan), fixed=fixed)
    one = functools.partial(jc.interval, fit, "shape", plan=plan, key=KEY, resamples=10_000)
    report("10,000 refits", lambda: one(method="bootstrap-t"))
    many = functools.partial(jc.study, KEY, life, plan, 1000, fixed=fixed, resamples=1000)
    report("1,000 replications of 1,000 resamples", lambda: many(intervals=methods), 1)
