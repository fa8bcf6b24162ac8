"""Families, plans and helpers that several test files share."""

import contextlib
import functools
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcens as jc

ROOT = Path(__file__).parents[1]
SAMPLES = ROOT / "tests/files/samples"
KEY = jax.random.key(0)
EW = jc.ExponentiatedWeibull(0.8, 1.7)
WEIBULL = jc.Weibull(1.5, 2.0)
FLUID = jc.datasets.insulating_fluid()
FLUID_PRIOR = {"shape": jc.priors.Gamma(2, 1), "scale": jc.priors.Gamma(2, 0.2)}
# Under that prior, by SciPy's quadrature: the mean, LINEX with c = 2, and entropy with c = 1.
FLUID_BAYES = {
    "shape": ("shape", (0.998167, 0.931085, 0.924648)),
    "scale": ("scale", (10.417517, 6.206542, 9.216771)),
    "R": (jc.Reliability(2.0), (0.796638, 0.790862, 0.789053)),
    "h": (jc.Hazard(2.0), (0.106918, 0.105815, 0.096746)),
}


# Slow by their number, and not by running long: so they are compiled with little effort.
more_cases = pytest.mark.slow(optimised=False)


def quick_first(cases, *quick):
    """A test's cases. Those in ``quick`` run in `make test`, and the rest in `make test-slow`."""
    assert set(quick) <= set(cases)
    return [pytest.param(case, marks=[] if case in quick else more_cases) for case in cases]


def close(actual, expected, rtol=1e-9, atol=0.0):
    np.testing.assert_allclose(np.asarray(actual, float), expected, rtol, atol, equal_nan=False)


def to_digits(actual, printed):
    """Agreement with a printed number, to half a unit of its last digit."""
    digits, _, exponent = printed.partition("e")
    unit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
    close(actual, float(printed), 0, 0.501 * unit)


def within_error(draws, expected, sigmas=4.5):
    """The mean down the first axis is within Monte Carlo error of what is expected."""
    draws = np.asarray(draws, float)
    error = draws.std(0) / np.sqrt(len(draws))
    assert np.all(abs(draws.mean(0) - np.asarray(expected)) <= sigmas * error + 1e-10)


@contextlib.contextmanager
def float32():
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "jaxcens is running in float32")
        yield


@contextlib.contextmanager
def compilations():
    """The names of the programs that are compiled within the block."""
    names = []

    def listen(event, seconds, fun_name=None, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def sharded(f, items):
    """``vmap(f)(items)`` under ``shard_map``, which checks what varies between devices."""
    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], "i"), jax.P("i")
    return jax.jit(jax.shard_map(jax.vmap(f), mesh=mesh, in_specs=spec, out_specs=spec))(items)


def outside(name):
    """A data set that may not be redistributed."""
    return jc.read(outside_file(f"data/{name}"))


def outside_file(name):
    path = ROOT.parent / "shared" / f"{name}.csv"
    if not path.exists():
        pytest.skip("the outside data sets are not beside this checkout")
    return path


def python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert result.returncode == 0, result.stderr
    return result


@functools.partial(jax.jit, static_argnums=2)
def samples(life, plan, count):
    return jax.vmap(lambda key: jc.sample(key, life, plan))(jax.random.split(KEY, count))


def padded(data, rows=26):
    """The same test with empty rows added, so that tests of one family share compiled code."""
    return jc.LifeTest(*(np.pad(c, (0, rows - len(c))) for c in jax.tree.leaves(data)))


def lane(batch, index):
    return jax.tree.map(lambda x: x[index], batch)


class Chen(jc.Lifetime):
    rate: float = jc.positive()
    shape: float = jc.positive()

    def cumulative_hazard(self, t):
        return self.rate * jnp.expm1(t**self.shape)


class MyWeibull(jc.Lifetime):
    shape: float = jc.positive()
    scale: float = jc.positive()

    def cumulative_hazard(self, t):
        return (t / self.scale) ** self.shape


class Lindley(jc.Lifetime):
    rate: float = jc.positive()

    def cumulative_hazard(self, t):
        return self.rate * t - jnp.log1p(self.rate * t / (1 + self.rate))


class Kinked(jc.Lifetime):
    """The hazard is five times as high from time 1 on."""

    rate: float = jc.positive()

    def cumulative_hazard(self, t):
        return self.rate * jnp.where(t < 1, t, 5 * t - 4)


class Coin(jc.Plan):
    """Withdraw one unit with chance p, and stop at a set time once two have failed."""

    p: float = jc.unit_interval()
    limit: float = jc.threshold()

    def removal_probabilities(self, i, time, spare):
        p = jnp.where(spare > 0, self.p, 0)
        return jnp.zeros(self.n - self.m + 1).at[0].set(1 - p).at[1].set(p)

    def deadline(self, failures):
        return jnp.where(failures >= 2, self.limit, jnp.inf)


R = [2, 0, 3, 1, 1]
EARLY, LATE, TIMES = [1, 0, 2, 0], [3, 1, 0, 2], [0.3, 0.7, 0.5, 0.7]

# Each plan, with its rules written out again in plain Python: what to withdraw, and when to stop.
PLANS = {
    "progressive": (jc.Progressive(R), lambda i, t, spare, rng: R[i], None),
    "type2": (jc.TypeII(12, 5), lambda i, t, spare, rng: 0, None),
    "complete": (jc.Complete(5), lambda i, t, spare, rng: 0, None),
    "binomial": (jc.BinomialRemovals(12, 5, 0.3), lambda i, t, s, rng: rng.binomial(s, 0.3), None),
    "uniform": (jc.UniformRemovals(12, 5), lambda i, t, s, rng: rng.integers(s + 1), None),
    "adaptive": (jc.Adaptive(R, 0.8), lambda i, t, spare, rng: R[i] * (t <= 0.8), None),
    "hybrid": (jc.Hybrid(R, 0.9, 2), lambda i, t, spare, rng: R[i], (0.9, 2)),
    "type1": (jc.TypeI(5, 1.2), lambda i, t, spare, rng: 0, (1.2, 0)),
    "flexible": (
        jc.Flexible(12, EARLY, LATE, TIMES),
        lambda i, t, spare, rng: EARLY[i] if t <= TIMES[i] else LATE[i],
        None,
    ),
    "user": (Coin(12, 5, 0.6, 1.0), lambda i, t, s, rng: s > 0 and rng.random() < 0.6, (1.0, 2)),
}


@functools.cache
def literal(name, count=20_000):
    """Tests run on actual units: arrays of times, removed and failed, padded to m rows."""
    plan, rule, stop = PLANS[name]
    rng = np.random.default_rng(1)
    tests = np.zeros((count, plan.m, 3))
    for rows in tests:
        units = list(2.0 * rng.weibull(1.5, plan.n))
        for i in range(plan.m):
            time = min(units)
            if stop and i >= stop[1] and time > stop[0]:
                rows[i:] = stop[0], 0, 0
                rows[i, 1] = len(units)
                break
            units.remove(time)
            over = i == plan.m - 1 or (stop and i + 1 >= stop[1] and time > stop[0])
            gone = len(units) if over else int(rule(i, time, len(units) - (plan.m - i - 1), rng))
            for _ in range(gone):
                units.pop(rng.integers(len(units)))
            rows[i:] = time, 0, 0
            rows[i] = time, gone, 1
            if over:
                break
    return np.moveaxis(tests, -1, 0)
