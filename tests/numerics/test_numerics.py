import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxcens.core.compiling import broadcasting
from jaxcens.numerics import rewrite
from jaxcens.numerics.elementary import log, log1mexp, log1p
from jaxcens.numerics.gamma import gamma_tail
from jaxcens.numerics.rewrite import with_stable_functions, without_repeats
from jaxcens.numerics.search.batches import minimize_each, problems_of
from jaxcens.numerics.search.minimize import Minimizer, StatusCode
from jaxcens.numerics.search.roots import find_root
from tests.support import close


def test_logarithms_are_good_to_a_few_units_in_the_last_place():
    x = np.r_[np.geomspace(1e-300, 1e300, 5001), np.linspace(0.01, 3, 5001), 1 + 1e-12]
    close(log(x), np.log(x), 1e-15)
    close(log1p(jnp.array(x)), np.log1p(x), 1e-15)
    a = np.r_[np.geomspace(1e-300, 600, 400), np.linspace(0.01, 3, 400)]
    with mp.workdps(400):
        close(log1mexp(jnp.array(a)), [float(mp.log(-mp.expm1(-mp.mpf(v)))) for v in a], 2e-15)
    edges = log(jnp.array([0, np.inf, -1, np.nan]))
    np.testing.assert_array_equal(edges, [-np.inf, np.inf, np.nan, np.nan])


def test_gamma_tails_over_all_shapes():
    cases = [
        (a, x)
        for a in (0.01, 0.3, 1, 2.1, 3, 7.5, 40, 1e3, 1e5)
        for x in (1e-9, 0.5, 1.99, 2.01, a / 2, a * 0.99, a, a + 3 * a**0.5, 2 * a + 50)
        if a < 1e4 or abs(x - a) < a / 10
    ]
    a, x = np.array(cases).T
    with mp.workdps(40):
        lower = [mp.gammainc(a, 0, x, regularized=True) for a, x in cases]
        upper = [mp.gammainc(a, x, regularized=True) for a, x in cases]
        logs = [-mp.log1p(-p) if p < q else -mp.log(q) for p, q in zip(lower, upper, strict=True)]
        expected = [float(mp.log(h)) for h in logs]
    close(gamma_tail(a, jnp.log(x)).log_cumulative_hazard(), expected, 1e-11, 1e-9)


def test_roots_survive_overflow_and_have_second_derivatives():
    def root(c):
        return find_root(lambda x: jnp.log(jnp.expm1(jnp.exp(30 * x - 60))) - c, jnp.zeros(()))

    def exact(c):
        return (jnp.log(jnp.logaddexp(0, c)) + 60) / 30

    for order in (lambda f: f, jax.grad, jax.hessian):
        close(jax.jit(order(root))(3.0), order(exact)(3.0))


def test_lanes_keep_each_problem_apart():
    centers = jnp.array([0.5, jnp.inf, -3.0, jnp.nan, 40.0, 1.0, 2.0])

    def loss(center, u):
        return jnp.exp(u[0] - center.clip(max=50)) - jnp.where(center == jnp.inf, 0, u[0])

    problems = problems_of(loss, centers, lanes=3)
    points = broadcasting(minimize_each)(
        Minimizer(), problems, jnp.ones(7, bool), jnp.zeros((1, 1))
    )
    assert points.code.tolist() == [0, StatusCode.NO_MAXIMUM, 0, StatusCode.INVALID_INPUT, 0, 0, 0]
    close(points.params[points.code == 0, 0], [0.5, -3, 40, 1, 2])


def test_rewritten_powers_keep_their_meaning():
    base = jnp.array([2.0, 0.0, -2.0, -2.0, 0.0, -2.0, 0.0])
    exponent = jnp.array([0.5, 2.5, 3.0, 2.0, 0.0, 0.5, -1.0])
    np.testing.assert_allclose(
        with_stable_functions(jnp.power, base, exponent), base**exponent, 1e-15
    )
    assert (
        with_stable_functions(lambda x: jax.nn.softplus(x) ** 1.5, 1.0)
        == jax.nn.softplus(1.0) ** 1.5
    )


def test_what_cannot_be_replayed_runs_as_written(monkeypatch):
    def unknown(*_):
        raise NotImplementedError

    monkeypatch.setattr(rewrite, "evaluate", unknown)
    for replay in (without_repeats, with_stable_functions):
        close(replay(lambda x: jnp.sin(x) ** 1.5 + jnp.log(x), 2.0), np.sin(2) ** 1.5 + np.log(2))


def test_loops_and_custom_derivatives_are_replayed():
    def f(x):
        tripled = jax.custom_jvp(lambda x: x)
        tripled.defjvps(lambda dx, *_: 3 * dx)
        return jax.lax.fori_loop(0, 2, lambda _, y: y * x, jax.checkpoint(tripled)(x))

    close([without_repeats(f, 2.0), jax.grad(lambda x: with_stable_functions(f, x))(2.0)], [8, 20])


def test_merging_drops_repeats_and_refuses_derivatives():
    def twice(x):
        return without_repeats(lambda x: jnp.sin(x + 1) * jnp.sin(x + 1) + jnp.sin(x + 2), x)

    assert str(jax.make_jaxpr(twice)(1.0)).count("sin") == 2
    close(twice(1.0), np.sin(2) ** 2 + np.sin(3))
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(twice)(1.0)
