"""New sizes reuse compiled programs, and padding changes no result."""

import os

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcens as jc
from jaxcens.core.padded_lengths import padded_length
from tests.support import KEY, WEIBULL, close, compilations, more_cases, python

LENGTHS = (8, 12, 17, 23, 30, 45, 60, 80, 110, 150, 220, 300)
SIZES = [(n, n * k // 10) for n in (20, 30, 40, 50) for k in (5, 7, 9)]
UNIT = jc.Exponential(1.0)


def data_of(length):
    generator = np.random.default_rng(length)
    return jc.LifeTest(generator.exponential(size=length), generator.integers(0, 2, length))


def fit_and_intervals(length):
    data = data_of(length)
    fit, rate = jc.fit(jc.Exponential, data), length / float(data.time_on_test)
    assert fit.data.times.shape == (length,)
    close([fit.params["rate"], fit.stderr["rate"]], [rate, rate / length**0.5])
    close(jc.interval(fit, "rate").upper, rate * np.exp(stats.norm.ppf(0.975) / length**0.5))
    ratio = float(jc.interval(fit, "rate", method="profile").upper) / rate
    close(2 * length * (ratio - 1 - np.log(ratio)), stats.chi2.ppf(0.95, 1), 1e-6)


def posterior(length):
    data = data_of(length)
    belief = jc.posterior(jc.Weibull, data, {"scale": jc.priors.Gamma(0, 0)}, fixed={"shape": 1})
    close(belief.mean("scale"), float(data.time_on_test) / (length - 1), 1e-6)


def sample(size):
    data = jc.sample(KEY, UNIT, jc.BinomialRemovals(*size, 0.3))
    assert (int(data.n), *data.times.shape) == size


def study(size):
    result = jc.study(KEY, UNIT, jc.BinomialRemovals(*size, 0.3), 2000)
    close(result.bias["rate"], 1 / (size[1] - 1), 0, 4.5 * result.mcse["bias"]["rate"])


def exact(size):
    n, m = size
    close(jc.expected_time(UNIT, jc.TypeII(n, m)), np.sum(1 / np.arange(n - m + 1, n + 1)))
    close(jc.fisher_information(UNIT, jc.BinomialRemovals(n, m, 0.3)), [[m]], 1e-8)


@pytest.mark.parametrize(
    ("job", "sizes"),
    [
        (fit_and_intervals, LENGTHS),
        pytest.param(posterior, LENGTHS, marks=more_cases),
        (sample, SIZES),
        *(pytest.param(x, SIZES, marks=more_cases) for x in (study, exact)),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_twelve_sizes_compile_at_most_three_times(job, sizes):
    rounds = []
    for size in sizes:
        with compilations() as names:
            job(size)
        rounds += [names] if names else []
    assert len(rounds) <= 3, rounds


def test_capacities_are_few_and_waste_little_on_long_arrays():
    assert {padded_length(count, 64, leaps=2) for count in range(1, 4097)} == {64, 512, 4096}
    for count in (70_000, 1_000_001, 9_000_000):
        assert count <= padded_length(count, 32) <= 1.125 * count


def test_a_fit_is_the_same_with_and_without_padding():
    data = jc.sample(KEY, WEIBULL, jc.Progressive("1*9"))
    padded, bare = jc.fit(jc.Weibull, data), jax.jit(lambda x: jc.fit(jc.Weibull, x))(data)
    close(padded.coordinates, bare.coordinates, 1e-12)
    close(padded.covariance, bare.covariance, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        "jc.TypeII(20, 10), 8, estimator=heavy",
        "jc.TypeII(9_000_000, 9_000_000), 2",
    ],
)
def test_a_study_takes_memory_for_the_work_asked(arguments):
    if not os.path.exists("/proc/self/status"):
        pytest.skip("getrusage would give the peak of the parent process")
    code = f"""
import jax, jax.numpy as jnp, jaxcens as jc, re
jax.config.update("jax_enable_x64", True)
def heavy(data):
    rates = jnp.linspace(1e-6, 10, 1_000_000)
    logs = data.failures * jnp.log(rates) - rates * data.time_on_test
    return {{"rate": rates @ jax.nn.softmax(logs)}}
assert jc.study(jax.random.key(0), jc.Exponential(1.0), {arguments}).failed == 0
print(int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]) / 1e6)
"""
    assert float(python(code).stdout) < (1 if "heavy" in arguments else 3)
