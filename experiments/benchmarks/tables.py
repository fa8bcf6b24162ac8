"""A whole table with Bayes estimators from a cold start, and against a Metropolis chain."""

import resource
import subprocess
import sys
from typing import Any

import jax
import numpy as np

import jaxcens as jc
from experiments.benchmarks import table_job as job
from experiments.benchmarks.timing import seconds

DRAWS, BURN_IN, CHAINS, ROUNDS = 11_000, 1000, 3, 3


def metropolis(data: jc.LifeTest) -> dict[str, np.ndarray]:
    """One replication as papers run it: a random walk on the logs, then estimates and intervals."""
    logs, units = np.log(data.times), 1 + np.asarray(data.removed)
    generator, (a, b) = (
        np.random.default_rng(0),
        np.array([[x.a, x.b] for x in job.PRIOR.values()]).T,
    )
    count, total = len(logs), logs.sum()

    def height(u: np.ndarray) -> float:
        rate, shape = x = np.exp(u)
        powers = np.exp(shape * logs)
        found = shape * total + powers.sum() - rate * (units @ np.expm1(powers))
        return found + (a + count) @ u - b @ x

    u, chain = np.log([job.LIFE.rate, job.LIFE.shape]), np.empty((DRAWS, 2))
    steps, now = generator.normal(0, 1.3 / count**0.5, (DRAWS, 2)), height(u)
    for i, bar in enumerate(np.log(generator.random(DRAWS))):
        if (tried := height(u + steps[i])) > now + bar:
            u, now = u + steps[i], tried
        chain[i] = u
    rate, shape = np.exp(chain[BURN_IN:]).T
    hazard = rate * shape * 0.5 ** (shape - 1) * np.exp(0.5**shape)
    x = np.sort([rate, shape, np.exp(-rate * np.expm1(0.5**shape)), hazard])
    inside = int(0.95 * x.shape[1])
    widths = x[:, inside:] - x[:, :-inside]
    linex, entropy = -np.log(np.exp(-2 * x).mean(1)) / 2, 1 / (1 / x).mean(1)
    return {"SE": x.mean(1), "LINEX": linex, "GE": entropy, "hpd": widths.min(1)}


def table(count: int, **options: Any) -> Any:
    settings: Any = {"estimators": job.METHODS, "of": job.OF, "intervals": job.INTERVALS}
    return jc.study_grid(job.KEY, job.LIFE, job.PLANS, count, **settings, **options)


if __name__ == "__main__":
    cold = seconds(lambda: subprocess.check_call([sys.executable, job.__file__]))
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    print(f"\nfrom cold: {cold:.1f} s, {peak / (1e6 if sys.platform == 'darwin' else 1e3):.0f} MB")
    keys = [jax.random.fold_in(job.KEY, i) for i in range(CHAINS)]
    tests = [jc.sample(key, job.LIFE, plan) for plan in job.PLANS for key in keys]
    first = metropolis(tests[0])
    for one in table(1, keep=True).studies[2:5]:
        assert np.allclose(np.ravel(list(one.estimates.values())), first[one.estimator], rtol=0.03)
    times = [
        (
            seconds(lambda: table(1000).rows()) / (1000 * len(job.PLANS)),
            seconds(lambda: list(map(metropolis, tests))) / len(tests),
        )
        for _ in range(ROUNDS)
    ]
    ours, theirs = np.median(times, 0)
    print(f"{1e3 * ours:.2f} ms a replication; Metropolis takes {theirs / ours:.0f} times as long")
