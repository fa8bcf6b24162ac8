"""The normal's polynomial, the gamma's series and the table of quantiles, against mpmath."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special

import jaxcens as jc
from jaxcens.core.backend import in_one_pass
from jaxcens.lifetimes.inverse_table import InverseTable
from jaxcens.lifetimes.law import Law
from jaxcens.numerics.gamma_series import gamma_by_series
from jaxcens.numerics.normal import normal_at_hazard, normal_log_survival, normal_tail
from jaxcens.numerics.search.derivatives import distinct_derivatives
from jaxcens.numerics.staging import Stages
from tests.support import WEIBULL, Kinked, Lindley, close, float32

Z = np.r_[-30, -8, np.linspace(-5, 13, 37), 7.99, 8.01, 30, 1e3, 1e6]


def log_survival(z):
    return mp.log(mp.ncdf(-z)) if z > 0 else mp.log1p(-mp.ncdf(z))


@mp.workdps(260)
@pytest.mark.parametrize(
    ("ours", "exact"),
    [
        (normal_log_survival, log_survival),
        (lambda z: normal_tail(z).log_hazard(), lambda z: mp.log(mp.npdf(z) / mp.ncdf(-z))),
    ],
    ids=["survival", "hazard"],
)
def test_the_normal_tail_and_three_derivatives(ours, exact):
    for order, rtol in enumerate((2e-13, 2e-13, 1e-11, 1e-9)):
        expected = [float(mp.diff(exact, mp.mpf(z), order)) for z in Z]
        close(jax.jit(jax.vmap(ours))(Z), expected, rtol)
        ours = jax.grad(ours)


def test_normal_quantiles_need_no_search():
    cumhaz = np.r_[np.geomspace(1e-300, 600, 200), np.linspace(0.5, 0.9, 9)]
    close(normal_at_hazard(jnp.asarray(cumhaz)), -special.ndtri_exp(-cumhaz), 1e-14, 1e-15)
    assert "while" not in str(jax.make_jaxpr(Law(jc.LogNormal(0.0, 1.0)).sampled_log_time)(1.0))
    with float32():  # a uniform of 0 gives a wait of 87, past which the tail underflows
        cumhaz = np.array([80.0, 87.4, 92.0])
        close(normal_at_hazard(jnp.asarray(cumhaz)), -special.ndtri_exp(-cumhaz), 1e-4)


@mp.workdps(40)
def test_the_gamma_series_is_right_or_nan():
    def ours(shape, log_x):
        return distinct_derivatives(lambda u: gamma_by_series(*u)[1], (shape, log_x))

    def exact(shape, log_x):
        return mp.log1p(-mp.gammainc(shape, 0, mp.exp(log_x), regularized=True))

    grids = np.meshgrid(
        [1e-3, 0.3, 2.0, 9.0, 40.0, 1e4], np.log([1e-8, 0.1, 2, 7, 11, 16, 60, 1e4])
    )
    shapes, logs = (x.ravel() for x in grids)
    found = np.array(jax.jit(jax.vmap(ours))(shapes, logs)).T
    is_given = ~np.isnan(found[:, 0])
    assert is_given[(shapes > 0.1) & (logs < 2)].all()
    assert not is_given[logs > 9].any()
    orders = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)
    for row, *point in zip(found[is_given], shapes[is_given], logs[is_given], strict=True):
        expected = [float(mp.diff(exact, point, order)) for order in orders]
        close(row[0], expected[0], 1e-10, 1e-300)
        close(row, expected, 1e-8, 1e-12 / point[0] ** 2)


def lindley_time(cumhaz):
    with mp.workdps(40):
        roots = [mp.lambertw(-2.5 * mp.exp(-2.5 - mp.mpf(h)), -1).real for h in cumhaz]
        return np.array([float((-x - 2.5) / 1.5) for x in roots])


def gamma_time(cumhaz):
    lower = special.gammaincinv(0.7, -np.expm1(-cumhaz))
    return 1e6 * np.where(cumhaz < 1, lower, special.gammainccinv(0.7, np.exp(-cumhaz)))


@pytest.mark.parametrize(
    ("life", "exact"),
    [
        (Lindley(1.5), lindley_time),
        (jc.Gamma(0.7, 1e-6), gamma_time),
        (Kinked(2.0), lambda h: np.where(h < 2, h / 2, 1 + (h - 2) / 10)),
    ],
    ids=["lindley", "gamma", "kinked"],
)
def test_a_table_inverts_to_rounding_inside_it_and_out(life, exact):
    logs = np.r_[np.random.default_rng(0).uniform(-20, 5, 300), np.log(2) + np.linspace(-0.1, 0.1)]
    found = jax.jit(lambda life: InverseTable.of(life).log_time(Law(life), logs))(life)
    close(np.exp(found), exact(np.exp(logs)), 2e-13)


def test_a_table_holds_up_to_the_end_of_a_bounded_hazard():
    class Defective(jc.Lifetime):
        most: float = jc.positive()

        def cumulative_hazard(self, t):
            return self.most * t / (1 + t)

    law, cumhaz = Law(Defective(2.0)), np.linspace(1.7, 1.999, 50)
    found = jax.jit(lambda y: InverseTable.of(law.life).log_time(law, y))(np.log(cumhaz))
    close(np.exp(found), cumhaz / (2 - cumhaz), 1e-11)


def test_a_closed_form_gets_no_table():
    assert InverseTable.of(WEIBULL) is None


def test_one_pass_keeps_every_bit():
    x = jnp.array([0.0, -0.0, -1.5, jnp.inf, -jnp.inf, jnp.nan, 1e-300])
    tree = {"a": x, "b": -x, "c": x > 0, "d": jnp.arange(7) - 3, "other": jnp.ones(2)}
    for name, found in jax.jit(lambda tree: in_one_pass(tree, (7,)))(tree).items():
        assert np.asarray(found).tobytes() == np.asarray(tree[name]).tobytes()


def test_stages_do_the_early_work_once():
    def f(early, late):
        return [jnp.log(early) * late + jnp.arange(3.0)[1], jnp.cos(early), 2.0]

    stages = Stages(f, 1.0, 1.0)
    close(stages.second(stages.first(2.0), 3.0), [3 * np.log(2) + 1, np.cos(2), 2])
    second = str(jax.make_jaxpr(stages.second)(stages.first(2.0), 3.0))
    assert "log" not in second
    assert "cos" not in second
    assert stages.is_elementwise
    assert not Stages(lambda early, late: (late * jnp.arange(3.0)).sum(), 1.0, 1.0).is_elementwise
