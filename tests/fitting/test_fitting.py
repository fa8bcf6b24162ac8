import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxcens as jc
from jaxcens.lifetimes.families.catalog import FAMILIES
from tests.support import (
    EW,
    FLUID,
    KEY,
    WEIBULL,
    Chen,
    MyWeibull,
    close,
    float32,
    outside,
    padded,
    sharded,
    to_digits,
)

EXPW, UNIT_SCALE = jc.ExponentiatedWeibull, {"scale": 1.0}
TINY = 1e-6 * np.array([664, 425, 540, 1100, 380, 370, 590, 130, 1000, 1000, 310, 310, 310])
LOCAL = {
    "fluid": FLUID,
    "bearings": jc.datasets.ball_bearings(),
    "aarset": jc.datasets.aarset_devices(),
    "heavy": jc.LifeTest([1, 2, 3, 4, 5, 6], [0] * 5 + [100], [1] * 5 + [0]),
    "ties": jc.LifeTest([20, 2, 9, 8], [75, 0, 0, 0], [10, 1, 5, 9]),
    "small": jc.LifeTest([0.2, 0.4, 0.5, 0.7, 1.1]),
    "tiny": jc.LifeTest.from_events(TINY, np.arange(13) < 7),
    "single": jc.LifeTest.from_events([90, 40, 60, 85], [1, 0, 0, 0]),
}


def load(name):
    """A data set, padded to one of two lengths so that little is compiled."""
    data = LOCAL[name] if name in LOCAL else outside(name)
    return padded(data, 26 if len(data.times) <= 26 else 100)


@pytest.mark.parametrize(
    ("name", "family", "fixed", "params", "log_likelihood"),
    [
        ("fluid", jc.Weibull, None, "0.97432336 9.22542429", "-25.65032"),
        ("fluid", EXPW, UNIT_SCALE, "0.368160 4.678847", "-25.741494"),
        ("bearings", jc.Weibull, None, "2.1020589 81.878334", None),
        ("bearings", EXPW, None, "1.0430013968 4.7569247357 33.51965419", "-112.975410"),
        ("aarset", jc.Weibull, None, "0.9490428 44.91251", None),
        ("heavy", jc.Weibull, None, "1.21554494 71.8322247", None),
        ("ties", jc.Weibull, None, "1.80936429 40.0724523", None),
        ("small", jc.LogNormal, None, "-0.69604812 0.56995057", None),
        ("tiny", jc.Gamma, None, "4.830945 6489.784", None),
        ("single", jc.Exponential, None, "0.003636363636", None),
        ("carbon_fibres", EXPW, UNIT_SCALE, "1.026465 7.824943", None),
        ("carbon_fibres", EXPW, None, "2.4091375236 1.31684587 2.6824130557", "-141.33203"),
        ("shock_absorber", jc.LogNormal, None, "10.14477069 0.53006803037", "-124.6085"),
        ("shock_absorber", jc.LogLogistic, None, "", "-124.3654"),
        ("shock_absorber", jc.Gamma, None, "5.17623", "-124.28152"),
        ("bearing_cage", jc.Weibull, None, "2.035319 11792.178", "-76.436896"),
        ("bearing_cage", jc.LogNormal, None, "10.754053 1.5542676", None),
        ("genfan", jc.Weibull, None, "1.0584 26296.8", None),
        ("locomotive_controls", jc.LogNormal, None, "5.1169 0.7055", None),
        (
            "efron_head_neck_arm_a",
            EXPW,
            None,
            "0.29435059433 18.035717882 4.3844594586",
            "-293.05974",
        ),
        ("wingo_pain_relief", jc.BurrXII, UNIT_SCALE, "6.560387 2.597196", "4.55869"),
        ("meeker_lfp_circuits", jc.Weibull, None, "0.200166 9.475706e13", "-303.03163"),
    ],
)
def test_known_fits(name, family, fixed, params, log_likelihood):
    """The longest figures replace ones from optimisers that stopped early; see the next test."""
    fit = jc.fit(family, load(name), fixed=fixed)
    assert fit.converged
    for value, printed in zip(fit.params.values(), params.split(), strict=False):
        to_digits(value, printed)
    if log_likelihood:
        to_digits(fit.log_likelihood, log_likelihood)


@pytest.mark.parametrize(
    "name", ["bearings", "carbon_fibres", "efron_head_neck_arm_a", "shock_absorber"]
)
def test_the_score_vanishes_in_mpmath(name):
    family = jc.LogNormal if name == "shock_absorber" else EXPW
    fit = jc.fit(family, load(name))

    def log_likelihood(*x):
        def sf(t):
            if family is jc.LogNormal:
                return mp.ncdf((x[0] - mp.log(t)) / x[1])
            return 1 - (1 - mp.exp(-((t / x[2]) ** x[0]))) ** x[1]

        rows = (row.values() for row in fit.data.rows())
        return sum(d * mp.log(-mp.diff(sf, t)) + r * mp.log(sf(t)) for t, d, r in rows)

    point = [float(value) for value in fit.params.values()]
    score = [
        mp.diff(log_likelihood, point, axis) for axis in np.eye(len(point), dtype=int).tolist()
    ]
    close(np.asarray(fit.covariance) @ np.array(score, float) / point, 0, 0, 1e-12)


def test_published_variances():
    """R stops about 1e-6 short of the maximum, so its later digits are left off."""
    fit = jc.fit(jc.Weibull, load("shock_absorber"))
    (shape, scale), stderr = fit.params.values(), fit.stderr
    to_digits(np.log(scale), "10.229863")
    to_digits(1 / shape, "0.316409")
    to_digits(fit.log_likelihood, "-123.9954")
    to_digits((stderr["scale"] / scale) ** 2, "0.012076")
    to_digits((stderr["shape"] / shape**2) ** 2, "0.005353183")


@pytest.mark.parametrize(
    ("name", "family", "runs_off"),
    [
        ("single", jc.Weibull, {"shape": np.inf}),
        ("aarset", EXPW, {"shape": np.inf, "power": 0}),
        ("fluid", EXPW, {}),
        ("shock_absorber", EXPW, {"shape": np.inf, "power": 0}),
        ("bearing_cage", EXPW, {"shape": np.inf, "power": 0}),
        ("genfan", EXPW, {"shape": 0, "power": np.inf}),
        ("meeker_lfp_circuits", EXPW, {"shape": 0, "power": np.inf}),
    ],
)
def test_no_maximum_is_no_answer(name, family, runs_off):
    fit = jc.fit(family, load(name))
    assert not fit.converged
    assert fit.status == "no_maximum"
    assert runs_off.items() <= fit.status.runs_off.items()
    assert "runs off" in fit.summary()
    assert np.isnan([*fit.params.values(), *fit.stderr.values(), fit.aic]).all()
    if name == "aarset":
        to_digits(fit.log_likelihood, "-219.8851")
    with pytest.raises(ValueError, match="not converged"):
        jc.interval(fit, "shape")


@pytest.mark.parametrize("family", [*FAMILIES.values(), MyWeibull])
def test_units_change_only_the_scale(family):
    data = load("bearings")
    fit = jc.fit(family, data)
    best = optimize.minimize(
        lambda x: -float(jc.log_likelihood(family(*np.exp(x)), data)),
        np.log(list(fit.params.values())) + 0.1,
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-12, "maxfev": 3000},
    )
    close(list(fit.params.values()), np.exp(best.x), 1e-5)
    for factor in (1e-9, 1e9):
        scaled = jc.fit(family, jc.LifeTest(data.times * factor, data.removed, data.failed))
        close(scaled.log_likelihood + 23 * np.log(factor), fit.log_likelihood, 1e-12)
        for name, value in fit.params.items():
            per_time = name == "rate" or family is jc.Gompertz
            power = -1 if per_time else name == "scale"
            expected = value + np.log(factor) if name == "mu" else value * factor**power
            close(scaled.params[name], expected, 1e-8)


def test_score_and_information_match_closed_forms():
    a, b = 0.45, 3.1
    t, r = np.asarray(FLUID.times), np.asarray(FLUID.removed)
    x, z = np.log(t), t**a
    u = -np.expm1(-z)
    odds = u**b / (1 - u**b)
    slope = z * np.exp(-z) / u * x  # of log u in the shape
    bend = slope * (x * (1 - z) - slope)
    pull, stiff = 1 - r * odds, r * odds * (1 + odds)
    score = [np.sum(1 / a + x - z * x + (b * pull - 1) * slope), np.sum(1 / b + pull * np.log(u))]
    aa = np.sum(1 / a**2 + z * x**2 - (b * pull - 1) * bend + stiff * (b * slope) ** 2)
    ab = np.sum(stiff * b * slope * np.log(u) - pull * slope)
    bb = np.sum(1 / b**2 + stiff * np.log(u) ** 2)
    close(jc.score(EXPW(a, b), FLUID)[:2], score, 1e-12)
    close(jc.observed_information(EXPW(a, b), FLUID)[:2, :2], [[aa, ab], [ab, bb]], 1e-12)


def test_covariance_and_criteria():
    fit = jc.fit(jc.Weibull, FLUID)
    close(fit.covariance, np.linalg.inv(jc.observed_information(fit.distribution, FLUID)), 1e-11)
    close([fit.aic, fit.bic], np.array([4, 2 * np.log(19)]) - 2 * fit.log_likelihood)
    assert "0.974323" in fit.summary()


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.05)])
def test_other_optimizers(optimizer):
    fit = jc.fit(jc.Weibull, FLUID, optimizer=optimizer)
    close(list(fit.params.values()), [0.97432336, 9.22542429], 1e-8)


def test_an_optimizer_that_stalls_is_not_converged():
    fit = jc.fit(jc.Weibull, FLUID, optimizer=optax.sgd(1e-9), max_steps=50)
    assert fit.status == "step_limit"


def test_each_lane_has_its_own_status():
    times = jnp.array([[1.0, 2, 3, 4], [40, 60, 85, 90], [1, 2, 3, 4], [1, -2, 3, 4], [1, 2, 3, 4]])
    failed = jnp.array([[1, 1, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0], [1, 1, 1, 0], [1, 0.5, 1, 0]])
    fits = jax.jit(jax.vmap(lambda t, d: jc.fit(jc.Weibull, jc.LifeTest(t, 1 - d, d))))(
        times, failed
    )
    names = ["converged", "no_maximum", "no_failures", "invalid_input", "invalid_input"]
    assert fits.status.name == names
    assert "shape runs off" in str(fits.status[1])
    assert np.isfinite(fits.stderr["shape"]).tolist() == [True] + [False] * 4
    assert "2 invalid_input" in repr(fits)


@pytest.mark.parametrize(
    ("family", "optimizer"), [(MyWeibull, None), (jc.Weibull, optax.adam(0.05))]
)
def test_fits_and_intervals_under_shard_map(family, optimizer):
    def figures(factor):
        fit = jc.fit(family, jc.LifeTest(factor * FLUID.times, FLUID.removed), optimizer=optimizer)
        return fit.params["scale"], jc.interval(fit, lambda life: 2 * life.shape).estimate

    close(
        sharded(figures, jnp.array([1.0, 2.0])),
        np.c_[[9.22542429, 1.94864672], [18.45084858, 1.94864672]],
        1e-8,
    )


def test_estimates_are_differentiable_in_the_data():
    def figures(factor):
        fit = jc.fit(jc.Weibull, jc.LifeTest(FLUID.times**factor, FLUID.removed))
        return fit.params["shape"] + fit.stderr["shape"]

    value, slope = jax.jit(jax.value_and_grad(figures))(1.0)
    close(slope, -value)  # raising times to a power divides the shape by it


def test_user_families_need_no_start():
    class Gaussian(jc.Lifetime):
        mean_life: float = jc.real()
        spread: float = jc.positive()

        def cumulative_hazard(self, t):
            return -jax.scipy.special.log_ndtr((self.mean_life - t) / self.spread)

    times = 1e6 * np.asarray(LOCAL["bearings"].times)
    close(
        list(jc.fit(Gaussian, jc.LifeTest(times)).params.values()),
        [times.mean(), times.std()],
        1e-7,
    )
    for life in (Chen(0.4, 0.6), Chen(1e-4, 0.25), Chen(300.0, 2.0)):
        data = jc.sample(KEY, life, jc.TypeII(800, 400))
        fit = jc.fit(Chen, data)
        assert all(abs(fit.params[k] - life.params[k]) < 4 * fit.stderr[k] for k in life.params)


def test_float32():
    with float32():
        fits = [jc.fit(family, jc.datasets.ball_bearings()) for family in (jc.Weibull, EXPW)]
        lost = jc.fit(EXPW, jc.LifeTest(np.r_[1:22, 22, 22]))
        close(list(fits[0].params.values()), [2.1020589, 81.878334], 1e-5)
        close(list(fits[1].params.values()), [1.043001, 4.756924, 33.51966], 1e-3)
        assert not lost.converged


def test_spacings_against_a_direct_maximisation_with_ties():
    data = jc.LifeTest([0.5, 1, 1, 2, 3, 3.5, 4], [0, 1, 0, 2, 0, 0, 3], [1, 1, 1, 0, 2, 1, 0])

    def loss(x):
        life = jc.Weibull(*np.exp(x)).to_scipy()
        spacings = np.diff([0, *life.cdf([0.5, 1, 3, 3.5]), 1])
        return -(
            np.log(spacings).sum() + life.logpdf([1, 3]).sum() + life.logsf([1, 2, 4]) @ [1, 2, 3]
        )

    best = optimize.minimize(
        loss, [0, 1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 0}
    )
    fit = jc.fit(jc.Weibull, data, method="spacings")
    close(list(fit.params.values()), np.exp(best.x), 1e-6)
    close(fit.log_likelihood, jc.log_likelihood(fit.distribution, data))


@jax.jit
def fit_replications(life, plan, indices):
    def one(i):
        return jc.fit(EXPW, jc.sample(jax.random.fold_in(KEY, i), life, plan), fixed=UNIT_SCALE)

    return jax.vmap(one)(indices)


@pytest.mark.slow
@pytest.mark.parametrize(("life", "lost"), [(EW, (0.035, 0.07)), (EXPW(5.0, 0.1), (0.5, 0.8))])
def test_a_study_fits_as_fit_does(life, lost):
    """With the second lifetime, the likelihood is often flat at the true values."""
    plan, count = jc.BinomialRemovals(20, 10, 0.01), 2000
    study = jc.study(KEY, life, plan, count, fixed=UNIT_SCALE, keep=True)
    shapes, fits = study.estimates["shape"], fit_replications(life, plan, np.arange(count))
    assert np.isclose(shapes, fits.params["shape"], rtol=1e-7, equal_nan=True).mean() > 0.995
    assert lost[0] < study.failures["no_maximum"] / count < lost[1]
    assert study.failed == np.isnan(shapes).sum()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"fixed": {"size": 1}}, "fixed.*'size'"),
        ({"fixed": {"shape": -1}}, "shape must be positive"),
        ({"fixed": {"shape": 1, "scale": 1}}, "every parameter"),
        ({"start": {"size": 1}}, "start.*'size'"),
        ({"method": "moments"}, "unknown method"),
        ({"family": WEIBULL}, "must be a Lifetime class"),
        ({"data": [1, 2]}, "must be a LifeTest"),
        ({"data": jc.LifeTest.from_events([5, 5, 5], [0, 0, 0])}, "no failures"),
        ({"data": jc.LifeTest(np.ones((2, 3)))}, "vmap"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        jc.fit(**{"family": jc.Weibull, "data": FLUID} | arguments)
