"""A whole table with Bayes estimators against a Metropolis chain."""

import contextlib
import runpy
import tempfile
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

import jaxcens as jc
from experiments.benchmarks.timing import seconds

SCRIPT = Path(__file__).resolve().parents[2] / "examples/simulation_table.py"
DRAWS, BURN_IN, CHAINS, ROUNDS = 11_000, 1000, 3, 3


def metropolis(job: SimpleNamespace, data: jc.LifeTest) -> dict[str, np.ndarray]:
    """One replication as papers run it: a random walk on the logs, then estimates and intervals."""
    logs, units = np.log(data.times), 1 + np.asarray(data.removed)
    generator = np.random.default_rng(0)
    a, b = np.array([[x.a, x.b] for x in job.prior.values()]).T
    count, total = len(logs), logs.sum()

    def height(u: np.ndarray) -> float:
        rate, shape = x = np.exp(u)
        powers = np.exp(shape * logs)
        found = shape * total + powers.sum() - rate * (units @ np.expm1(powers))
        return found + (a + count) @ u - b @ x

    u, chain = np.log([job.life.rate, job.life.shape]), np.empty((DRAWS, 2))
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


def table(job: SimpleNamespace, count: int, **options: Any) -> Any:
    settings: Any = {"estimators": job.methods, "of": job.of, "intervals": ("log", "hpd")}
    return jc.study_grid(job.key, job.life, job.plans, count, **settings, **options)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        job = SimpleNamespace(**runpy.run_path(str(SCRIPT)))
    keys = [jax.random.fold_in(job.key, i) for i in range(CHAINS)]
    tests = [jc.sample(key, job.life, plan) for plan in job.plans for key in keys]
    first = metropolis(job, tests[0])
    for one in table(job, 1, keep=True).studies[2:5]:
        assert np.allclose(np.ravel(list(one.estimates.values())), first[one.estimator], rtol=0.03)
    times = [
        (
            seconds(lambda: table(job, 1000).rows()) / (1000 * len(job.plans)),
            seconds(lambda: [metropolis(job, test) for test in tests]) / len(tests),
        )
        for _ in range(ROUNDS)
    ]
    ours, theirs = np.median(times, 0)
    print(f"{1e3 * ours:.2f} ms a replication; Metropolis takes {theirs / ours:.0f} times as long")
