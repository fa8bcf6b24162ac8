"""Families as users write them."""

import jax
import jax.numpy as jnp
import jax.scipy.special as jss
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxcens as jc
from tests.support import FLUID, KEY, close, quick_first

TIMES = np.array([-1.0, 0.0, 1e-3, 0.3, 0.9, 1.0, 1.5, np.inf])
SHARES = jc.LifeTest([0.12, 0.25, 0.31, 0.48, 0.55, 0.8, 0.8], [0, 1, 0, 0, 2, 0, 1], [1] * 6 + [0])
FORMULAS = {
    "cumulative_hazard": lambda self, t: -self.b * jnp.log1p(-(t**self.a)),
    "logsf": lambda self, t: self.b * jnp.log1p(-(t**self.a)),
    "sf": lambda self, t: (1 - t**self.a) ** self.b,
    "cdf": lambda self, t: 1 - (1 - t**self.a) ** self.b,
    "logcdf": lambda self, t: jnp.log(-jnp.expm1(self.b * jnp.log1p(-(t**self.a)))),
}


class OnUnit(jc.Lifetime):
    a: float = jc.positive()
    b: float = jc.positive()
    support = (0, 1)


KUMARASWAMY = {name: type("Kumaraswamy", (OnUnit,), {name: f}) for name, f in FORMULAS.items()}


def kumaraswamy_log_likelihood(a, b):
    t, removed, failed = (np.asarray(x) for x in jax.tree.leaves(SHARES))
    log_rest = np.log1p(-(t**a))
    return (
        failed @ (np.log(a * b) + (a - 1) * np.log(t) + (b - 1) * log_rest) + b * removed @ log_rest
    )


def maximum(f, start):
    options = {"xatol": 1e-10, "fatol": 1e-14}
    found = optimize.minimize(
        lambda x: -f(*np.exp(x)), np.log(start), method="Nelder-Mead", options=options
    )
    return np.exp(found.x)


@pytest.mark.parametrize("hook", quick_first(FORMULAS, "cdf", "cumulative_hazard"))
def test_any_one_hook_defines_a_family(hook):
    life, t = KUMARASWAMY[hook](2.0, 3.0), TIMES.clip(0, 1)

    @jax.jit
    def values(life):
        quantiles = life.ppf(np.array([0, 0.3, 0.999, 1]))
        return life.sf(TIMES), life.cdf(TIMES), life.pdf(TIMES), quantiles, life.mean()

    sf, cdf, pdf, quantiles, mean = values(life)
    close([sf, 1 - cdf, pdf], [(1 - t**2) ** 3] * 2 + [6 * t * (1 - t**2) ** 2], 1e-9, 1e-15)
    close(quantiles, (1 - np.array([1, 0.7, 0.001, 0]) ** (1 / 3)) ** 0.5)
    close(mean, 3 * special.beta(1.5, 3))
    close(jc.log_likelihood(life, SHARES), kumaraswamy_log_likelihood(2, 3))
    assert jc.log_likelihood(life, jc.LifeTest(2 * SHARES.times)) == -np.inf


@pytest.mark.slow
def test_a_bounded_family_works_with_every_verb():
    family = KUMARASWAMY["cdf"]
    close(
        [*jc.fit(family, SHARES).params.values()], maximum(kumaraswamy_log_likelihood, [1, 1]), 1e-6
    )
    life, plan = family(2.0, 0.3), jc.Complete(3)  # much of the mass is within rounding of 1
    clocks = jc.sample(KEY, jc.Exponential(1.0), plan).times
    close(jc.sample(KEY, life, plan).times, (-np.expm1(-clocks / 0.3)) ** 0.5)
    longest = integrate.quad(lambda t: 1 - (1 - (1 - t**2) ** 0.3) ** 3, 0, 1, epsabs=1e-12)[0]
    close(jc.expected_time(life, plan), longest, 1e-8)
    close(jc.fisher_information(life, plan)[1, 1], 3 / 0.3**2, 1e-6)


def test_a_failure_where_the_cdf_has_rounded_to_one():
    class Plain(jc.Lifetime):
        rate: float = jc.positive()

        def cdf(self, t):
            return 1 - jnp.exp(-self.rate * t)

    close(Plain(1.0).logpdf(60.0), -60)
    close(jc.log_likelihood(Plain(1.0), jc.LifeTest([1.0, 60.0], [1, 0])), -62)


def test_optional_hooks_are_used_and_cannot_mislead():
    class Helped(jc.Lifetime):
        rate: float = jc.positive()

        def support(self):
            return 2.0, jnp.inf

        def logsf(self, t):
            return -self.rate * (t - 2)

        def ppf(self, p):
            return 2 + p / self.rate  # only rough

        def hazard(self, t):
            return np.full(np.shape(np.asarray(t)), self.rate)  # not in JAX

        @classmethod
        def starting_guess(cls, rough):
            return {"rate": 0.5}

    life, plan = Helped(1.0), jc.Complete(3)
    assert (life.ppf(0.5), life.sf(1.0), life.hazard(3.0)) == (2.5, 1, 1)
    close(jc.sample(KEY, life, plan).times, 2 + jc.sample(KEY, jc.Exponential(1.0), plan).times)
    assert jc.fit(Helped, jc.LifeTest([3.0, 5.0])).steps == 2


class Doubling:
    def cumulative_hazard(self, t):
        return 2 * super().cumulative_hazard(t)


class Squared(jc.Gamma):
    def sf(self, t):
        return super().sf(t) ** 2

    def isf(self, p):
        return super().isf(p**0.5)


@pytest.mark.slow
def test_mixins_and_super_reach_the_parents_distribution():
    class Mixed(Doubling, jc.Weibull):
        pass

    class Again(Mixed):
        def cumulative_hazard(self, t):
            return -3 * super().logsf(t)

    close([Mixed(2, 3).logsf(6.0), Mixed(1, 3).mean(), Again(2, 3).hazard(9.0)], [-8, 1.5, 12])
    close(jc.fit(Mixed, FLUID).params["scale"], 9.22542429 * 2 ** (1 / 0.97432336), 1e-8)
    parent = stats.gamma(3.0)
    close(
        [Squared(3, 1).isf(0.25), Squared(3, 1).cdf(2.0)], [parent.median(), 1 - parent.sf(2) ** 2]
    )
    with pytest.raises(ValueError, match="no counterpart"):
        Mixed(2, 3).to_scipy()


def test_a_hook_may_call_another():
    class WithCdf:
        def cdf(self, t):
            return -jnp.expm1(-t / self.mean)

    class Both(WithCdf, jc.Lifetime):
        mean: float = jc.positive()

        def cumulative_hazard(self, t):
            return -jnp.log1p(-self.cdf(t))

    close([Both(2.0).logsf(1.0), Both(2.0).cdf(1.0), Both(2.0).mean], [-0.5, 1 - np.exp(-0.5), 2])


@pytest.mark.parametrize(
    ("kind", "name", "formula"),
    [
        (
            jax.Array,
            "levels",
            lambda x, t: jnp.sum(x * (t[..., None] - jnp.arange(3)).clip(0, 1), -1),
        ),
        (list[float], "rates", lambda x, t: jnp.sum(x * t[..., None] ** jnp.array([1, 2]), -1)),
        (float, "w", lambda x, t: jnp.sum(x) * t),
        (float, "w", lambda x, t: x[0] * t + x[1] * t**2),
    ],
)
def test_a_vector_parameter_is_refused(kind, name, formula):
    body = {"cumulative_hazard": lambda self, t: formula(getattr(self, name), t)}
    family = type(
        "Wide", (jc.Lifetime,), body | {"__annotations__": {name: kind}, name: jc.positive()}
    )
    for _ in range(2):
        with pytest.raises(ValueError, match=f"uses {name} as a vector"):
            jc.fit(family, FLUID)


def test_one_number_may_meet_a_vector_of_constants():
    class Summed(jc.Lifetime):
        rate: float = jc.positive()

        def cumulative_hazard(self, t):
            return jnp.sum(self.rate * jnp.array([0.25, 0.75])) * t

    close(Summed(2.0).logsf(3.0), -6)


def test_units_cannot_fail_outside_the_support():
    class Logistic(jc.Lifetime):
        mu: float = jc.real()
        s: float = jc.positive()

        def cumulative_hazard(self, t):
            return jnp.logaddexp(0, (t - self.mu) / self.s)

    life, plan = Logistic(1.0, 1.0), jc.Complete(3)
    for use in (
        lambda: life.ppf(0.25),
        lambda: jc.sample(KEY, life, plan),
        lambda: jc.expected_time(life, plan),
        lambda: jc.study(KEY, life, plan, 10),
    ):
        with pytest.raises(ValueError, match=r"chance of 0\.269 of having failed by time 0"):
            use()
    assert np.isnan(jax.jit(jc.sample)(KEY, life, plan).times).all()
    close([life.ppf(0.5), Logistic(50.0, 1.0).ppf(0.25)], [1, 50 - np.log(3)])
    short = type("Short", (KUMARASWAMY["cdf"],), {"support": (0, 0.5)})
    for family in (short, type("Cut", (jc.Weibull,), {"support": (0, 2)})):
        with pytest.raises(ValueError, match="outlasting its support"):
            jc.sample(KEY, family(1.0, 1.0), plan)
    with pytest.raises(ValueError, match="support must be a pair"):
        type("Odd", (short,), {"support": (-1, 1)})(1.0, 1.0).sf(0.5)


@pytest.mark.parametrize("shape", [0.6, 2.0])
@pytest.mark.parametrize("ramp", [lambda t: jnp.maximum(t, 0), jax.nn.relu])
def test_gradients_before_the_first_possible_failure(ramp, shape):
    class Late(jc.Lifetime):
        shape: float = jc.positive()
        scale: float = jc.positive()

        def cumulative_hazard(self, t):
            return (ramp(t - 1) / self.scale) ** self.shape

    life, data = Late(shape, 1.5), jc.LifeTest([0.5, 1.5, 2.5], [2, 0, 1], [0, 1, 1])
    expected = jc.score(jc.Weibull(shape, 1.5), jc.LifeTest([0.5, 1.5], [0, 1]))
    close(jax.tree.leaves(jax.grad(jc.log_likelihood)(life, data)), expected)
    close(jc.score(life, data), expected)


@pytest.mark.slow
def test_families_built_on_incomplete_functions():
    class MyGamma(jc.Lifetime):
        shape: float = jc.positive()
        rate: float = jc.positive()

        def sf(self, t):
            return jss.gammaincc(self.shape, self.rate * t)

    class Beta(OnUnit):
        def cdf(self, t):
            return jss.betainc(self.a, self.b, t)

    class Looped(MyGamma):
        def sf(self, t):
            return jax.lax.map(lambda x: jss.gammaincc(self.shape, x), t.ravel()).reshape(t.shape)

    close(
        jc.observed_information(MyGamma(0.9, 0.1), FLUID),
        jc.observed_information(jc.Gamma(0.9, 0.1), FLUID),
    )
    t, removed, failed = jax.tree.leaves(SHARES)
    best = maximum(
        lambda *x: failed @ stats.beta(*x).logpdf(t) + removed @ stats.beta(*x).logsf(t), [1, 1]
    )
    close([*jc.fit(Beta, SHARES).params.values()], best, 1e-6)
    with pytest.raises(ValueError, match=r"jaxcens\.special"):
        jc.fit(Looped, FLUID)


def test_incomplete_functions_against_mpmath():
    shapes = (0.01, 0.7, 3.0, 40.0, 900.0)
    a, b, x = np.array(
        [(a, b, x) for a in shapes for b in shapes for x in (1e-9, 0.02, 0.5, 0.93)]
    ).T
    with mp.workdps(30):
        lower = [mp.betainc(p, q, 0, y, regularized=True) for p, q, y in zip(a, b, x, strict=True)]
        upper = [
            mp.betainc(q, p, 0, 1 - mp.mpf(y), regularized=True)
            for p, q, y in zip(a, b, x, strict=True)
        ]
        bend = mp.diff(lambda p, q: mp.betainc(p, q, 0, 0.4, regularized=True), (2.0, 3.0), (1, 1))
    for ours, theirs in ((jc.special.log_betainc, lower), (jc.special.log_betaincc, upper)):
        close(ours(a, b, x), [float(mp.log(y)) for y in theirs], 1e-10, 1e-12)
    close(jax.grad(jax.grad(jc.special.betainc, 0), 1)(2.0, 3.0, 0.4), float(bend))
    edges = np.array([0, 1, -1, np.nan])
    np.testing.assert_array_equal(jc.special.betaincc(2, 3, edges), [1, 0, np.nan, np.nan])
    assert np.isnan(jc.special.betainc(1e9, 1e9, 0.5))
    x = np.array([0, 0.5, 30, np.inf])
    close(
        [jc.special.gammainc(2.5, x), jc.special.gammaincc(2.5, x)],
        [special.gammainc(2.5, x), special.gammaincc(2.5, x)],
    )


@pytest.mark.parametrize("name", ["bias", "rates", "rate"])
def test_a_name_does_not_make_a_vector(name):
    def clock(self, t):
        return t * jnp.sum(getattr(self, name) * jnp.array([0.5, 1.5]))

    body = {"cumulative_hazard": clock, "__annotations__": {name: float}, name: jc.positive()}
    close(jc.fit(type("Summed", (jc.Lifetime,), body), FLUID).params[name], 4 / FLUID.time_on_test)


def test_a_survival_that_rounds_to_just_over_one():
    class ThreeOfFive(jc.Lifetime):
        rate: float = jc.positive()

        def sf(self, t):
            s = jnp.exp(-self.rate * t)
            return 10 * s**3 * (1 - s) ** 2 + 5 * s**4 * (1 - s) + s**5

    life = ThreeOfFive(1.0)
    close(jc.stress_strength(life, jc.Exponential(2.0)), 5 / 7)
    close(jc.stress_strength(jc.Exponential(2.0), life), 2 / 7, 1e-8)
    assert np.all(life.cdf(np.geomspace(1e-12, 1e-4, 200)) >= 0)


def test_a_family_with_units_that_fail_before_zero_does_not_deny_them():
    class Normal(jc.Lifetime):
        mu: float = jc.real()

        def cdf(self, t):
            return jss.ndtr(t - self.mu)

    close(Normal(0.0).cdf(1.0), stats.norm.cdf(1))
    for method in ("cdf", "sf", "pdf"):
        with pytest.raises(ValueError, match=r"chance of 0\.5 of having failed by time 0"):
            getattr(Normal(0.0), method)(-1.0)
    close(Normal(9.0).cdf(-1.0), 0, atol=1e-20)
    assert np.isnan(jax.jit(Normal(0.0).cdf)(0.0))
