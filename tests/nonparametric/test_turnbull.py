import numpy as np
import pytest

import jaxcens as jc
from tests.support import FLUID, close, outside, to_digits

PUBLISHED = {
    "cracks": "186 0.029940120 606 0.12574850 902 0.19760479 1077 0.30538922 1209 0.41317365 "
    "1377 0.42514970 1592 0.46107784 1932 0.56287425 -294.91908",
    "plasma_myeloma": "5.5 0.16071429 10.5 0.30510753 15.5 0.46968732 20.5 0.56610781 25.5 "
    "0.67217035 30.5 0.74930673 40.5 0.87966723 50.5 0.92780034 60.5 0.95186689 -229.27905",
    "breast_cosmesis": "5 0.044460350 8 0.12212534 12 0.20178065 20 0.41749587 25 0.48372828 "
    "31 0.51279612 40 0.69981519 -138.03522",
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_reference_values(name):
    curve = jc.turnbull(jc.datasets.plasma_myeloma() if "myeloma" in name else outside(name))
    *pairs, log_likelihood = PUBLISHED[name].split()
    to_digits(curve.log_likelihood, log_likelihood)
    for time, failed in zip(pairs[::2], pairs[1::2], strict=True):
        to_digits(1 - curve(float(time)), failed)


def test_kaplan_meier_with_late_entry():
    data = jc.LifeTest([3, 4, 6, 7, 9], [0, 1, 0, 2, 0], entry=[0, 1, 3, 3, 5])
    expected = np.cumprod([2 / 3, 5 / 6, 4 / 5, 3 / 4, 0])
    close(jc.kaplan_meier(data).survival, expected)
    close(jc.turnbull(data).survival, expected)
    close(jc.turnbull(FLUID).survival, jc.kaplan_meier(FLUID).survival)
    with pytest.warns(UserWarning, match="no unit was under observation from 2 to 5"):
        jc.kaplan_meier(jc.LifeTest([2, 7], entry=[0, 5]))


def test_the_channing_house_product_limit():
    curve = jc.kaplan_meier(outside("channing"))
    index = np.searchsorted(curve.times, [900, 1000, 1100], "right") - 1
    close(curve.survival[index], [0.66975352, 0.45948887, 0.15573014], 0, 5e-9)
    close(curve.stderr[index], [0.10018493, 0.071837577, 0.033173786], 5e-8)


@pytest.mark.parametrize("seed", range(30))
def test_no_point_mass_can_raise_the_likelihood(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 60)
    lower = rng.integers(0, 12, size) * 1.0
    upper = np.maximum(lower + rng.choice([0, 1, 2, 5, np.inf], size), 1)
    entry = np.floor(lower * rng.random(size)) * (seed % 2) * (rng.random(size) < 0.3)
    curve = jc.turnbull(jc.LifeTest.from_intervals(lower, upper, entry=entry))
    grid = np.arange(0.5, 20, 0.5)
    inside = (grid <= upper[:, None]) & ((grid > lower[:, None]) | (grid == upper[:, None]))
    seen, mass = grid > entry[:, None], -np.diff(curve(np.r_[0, grid]))
    mass[-1] = 1 - mass.sum()
    close(np.log(inside @ mass / (seen @ mass)).sum(), curve.log_likelihood, 1e-9, 1e-9)
    assert np.max(1 / (inside @ mass) @ inside - 1 / (seen @ mass) @ seen) < 1e-6


def test_bounds_differ_only_inside_an_interval():
    curve = jc.turnbull(jc.LifeTest.from_intervals([1, 4, 6], [3, 4, np.inf]))
    close(np.array(curve.bounds([1, 2, 3, 4])) * 3, [[3, 2, 2, 1], [3, 3, 2, 1]])


def test_the_band_is_greenwoods_for_exact_times():
    data = jc.LifeTest([1, 2, 2, 3, 5, 7], [1, 0, 2, 0, 1, 0], entry=[0, 0, 0.5, 1.5, 0, 2.5])
    curve, own = jc.kaplan_meier(data, 0.9), jc.turnbull(data, 0.9)
    for name in ("stderr", "lower", "upper"):
        np.testing.assert_allclose(getattr(own, name), getattr(curve, name), 1e-6)


def test_the_errors_for_overlapping_intervals_are_from_the_multinomial_information():
    lower, upper = np.array([0, 1, 2, 0, 1, 3]), np.array([1, 2, 3, 2, 3, np.inf])
    counts = np.array([4, 6, 3, 5, 7, 8])
    curve = jc.turnbull(jc.LifeTest.from_intervals(lower, upper, counts))
    slopes = np.array([(lower == t) * 1.0 - (upper == t) for t in (1, 2, 3)]).T
    information = slopes.T * counts / (curve(lower) - curve(upper) * (upper < np.inf)) ** 2 @ slopes
    close(curve.stderr, np.diag(np.linalg.inv(information)) ** 0.5, 1e-6)
