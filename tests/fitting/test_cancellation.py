"""Likelihoods far out, where a plain formula cancels, and causes within intervals."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate

import jaxcens as jc
from tests.support import SAMPLES, close, to_digits

LOWER, UPPER, ENTRY = [2.0, 3, 4, 1.5, 7], [2.0, 5, np.inf, 9, 7], [1.0, 2, 3, 1.5, 7]


@pytest.mark.parametrize("sigma", [1, 30, 300, 1e3, 1e5, 1e8])
@pytest.mark.parametrize("rows", [slice(None), slice(0, 3, 2)], ids=["intervals", "exact"])
def test_late_entry_far_along_the_lognormal_ridge(sigma, rows):
    mu, (lower, upper, entry) = -2.0 * sigma**2, (x[rows] for x in (LOWER, UPPER, ENTRY))
    data = jc.LifeTest.from_intervals(lower, upper, entry=entry)

    def sf(t):
        return mp.ncdf((mu - mp.log(t)) / sigma) if t < np.inf else 0

    with mp.workdps(60):
        chances = (
            (sf(a) - sf(b) if a < b else mp.npdf(mp.log(a), mu, sigma) / a) / sf(e)
            for a, b, e in zip(lower, upper, entry, strict=True)
        )
        right = float(sum(map(mp.log, chances)))
    close(jc.log_likelihood(jc.LogNormal(mu, sigma), data), right, 1e-9)


@pytest.mark.slow
def test_a_limit_that_is_lower_leaves_the_maximum_global():
    fit = jc.fit(jc.LogNormal, jc.read(SAMPLES / "false_local_maximum.csv"))
    to_digits(fit.log_likelihood, "-106.572")
    assert str(fit.status) == "converged"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "error"),  # as the manual gives it: the last two have very unlike causes
    [((0.6, 3.0, 4.0, 5.0), 1e-6), ((0.2, 1e4, 25.0, 3.2), 1e-3), ((3.0, 40.0, 1.0, 1e7), 1e-3)],
)
def test_causes_within_intervals_and_their_derivatives(values, error):
    family = jc.competing(a=jc.Weibull, b=jc.Weibull)
    lower, upper, causes = np.array([0, 0, 1, 3.0]), np.array([1, 3, 3.5, 3.1]), list("abba")

    def right(x):
        parts = dict(zip("ab", np.reshape(x[:4], (2, 2)), strict=True))

        def density(y, cause):
            clocks = {k: np.exp(c * (y - np.log(s))) for k, (c, s) in parts.items()}
            return parts[cause][0] * clocks[cause] * np.exp(-sum(clocks.values()))

        ends = zip(np.log((x[4] * lower).clip(1e-150)), np.log(x[4] * upper), causes, strict=True)
        options = {"epsabs": 0, "epsrel": 1e-13, "limit": 500}
        return sum(
            np.log(integrate.quad(density, a, b, (k,), points=[max(a, b - 1)], **options)[0])
            for a, b, k in ends
        )

    def ours(x):
        labels = jc.LifeTest(np.arange(1, 5), cause=causes).cause
        data = jc.LifeTest(x[4] * upper, since=x[4] * lower, cause=labels)
        return jc.log_likelihood(family(*x[:4]), data)

    x = np.array([*values, 1.0])
    value, slopes = jax.jit(jax.value_and_grad(ours))(jnp.asarray(x))
    close(value, right(x), 0, error)
    steps = [right(x * (1 + move)) - right(x * (1 - move)) for move in 1e-6 * np.eye(5)]
    close(slopes * x, np.array(steps) / 2e-6, 10 * error, 10 * error)
