import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import special

import jaxcens as jc
from tests.support import EW, WEIBULL, Chen, close


@pytest.mark.parametrize("life", [EW, jc.Gamma(0.7, 3e-4), jc.LogNormal(-9.0, 1.5)], ids=repr)
def test_against_scipy(life):
    frozen = life.to_scipy()
    close([life.variance(), life.moment(3)], [frozen.var(), frozen.moment(3)], 1e-7)
    close(life.entropy(), frozen.entropy(), 1e-7)


def test_a_users_family_against_mpmath():
    life, cuts = Chen(0.5, 0.8), [0, 0.1, 0.7, 2, 5, 20]

    def sf(t):
        return mp.exp(-0.5 * mp.expm1(t**0.8))

    def pdf(t):
        return 0.4 * t**-0.2 * mp.exp(t**0.8) * sf(t)

    close(life.mean_residual_life(0.7), float(mp.quad(sf, cuts[2:]) / sf(0.7)), 1e-7)
    close(life.entropy(), float(-mp.quad(lambda t: pdf(t) * mp.log(pdf(t)), cuts)), 1e-7)
    close(life.renyi_entropy(2), float(-mp.log(mp.quad(lambda t: pdf(t) ** 2, cuts))), 1e-6)


def test_weibull_closed_forms_and_a_gradient():
    orders = np.array([-1, 0.5, 8])
    close(WEIBULL.moment(orders), 2**orders * special.gamma(1 + orders / 1.5), 1e-8)
    slope = jax.grad(lambda shape: jc.Weibull(shape, 2.0).entropy())(1.5)
    close(slope, np.euler_gamma / 1.5**2 - 1 / 1.5, 1e-7)
    close(WEIBULL.renyi_entropy(1), WEIBULL.entropy())
    close(jc.Exponential(4.0).mean_residual_life(np.array([0, 1, 100])), 0.25, 1e-7)


def test_what_diverges_is_not_a_number():
    assert jc.LogLogistic(1.5, 1.0).variance() == np.inf
    assert jc.LogLogistic(0.9, 1.0).mean_residual_life(1.0) == np.inf
    assert WEIBULL.moment(-2) == np.inf
    assert jc.Weibull(0.4, 1.0).renyi_entropy(2) == -np.inf
