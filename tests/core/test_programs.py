"""A user's function means what it means at the time of the call."""

import gc
import resource
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure

import jaxcens as jc
from jaxcens.core import compiling, traced_functions
from jaxcens.core.memory_maps import MemoryMaps
from jaxcens.core.traced_functions import TracedFunction
from tests.support import FLUID, KEY, WEIBULL, close, compilations, float32, quick_first

UNIT, PLAN = jc.Exponential(1.0), jc.TypeII(6, 3)
TOTAL = float(FLUID.time_on_test)
GLOBAL = 1.0


def variables():
    """Four ways to read a number, each with a way to change it."""
    cell, holder, array = 1.0, types.SimpleNamespace(x=1.0), np.ones(3)

    def set_cell(x):
        nonlocal cell
        cell = x

    return {
        "global": (lambda: GLOBAL, lambda x: globals().update(GLOBAL=x)),
        "cell": (lambda: cell, set_cell),
        "attribute": (lambda: holder.x, lambda x: setattr(holder, "x", x)),
        "array": (lambda: jnp.mean(array), array.fill),
    }


def fitted():
    return jc.fit(jc.Exponential, FLUID)


def study(**options):
    return jc.study(KEY, UNIT, PLAN, 64, chunk_size=64, **options)


def rates():
    return study(keep=True).estimates["rate"]


def belief(prior):
    return jc.posterior(jc.Exponential, FLUID, prior, nodes=201)


def first_removals(plan, x):
    return (plan.removals[0] - x) ** 2 + 0.1 * plan.removals[1]


# Each verb: a function of its arguments and x, how to use that function, and the right answer.
VERBS = {
    "interval": (
        lambda life, x: life.sf(x),
        lambda f: jc.interval(fitted(), f, method="wald").width,
        lambda x: 2 * 1.959963984540054 * x * np.exp(-8 * x / TOTAL) * 8**0.5 / TOTAL,
    ),
    "asymptotic_variance": (
        lambda life, x: x * life.rate,
        lambda f: jc.asymptotic_variance(UNIT, PLAN, f),
        lambda x: x**2 / 3,
    ),
    "prior": (
        lambda rate, x: -x * rate,
        lambda f: belief({"rate": f}).mean(),
        lambda x: 9 / (TOTAL + x),
    ),
    "joint prior": (
        lambda life, x: -x * life.rate,
        lambda f: belief(f).mean(),
        lambda x: 9 / (TOTAL + x),
    ),
    "posterior of": (
        lambda life, x: life.sf(x),
        lambda f: belief(jc.priors.Gamma(0, 0)).mean(f),
        lambda x: (TOTAL / (TOTAL + x)) ** 8,
    ),
    "study of": (
        lambda life, x: x * life.rate,
        lambda f: study(of={"f": f}).bias["f"],
        lambda x: x * (rates().mean() - 1),
    ),
    "estimator": (
        lambda data, x: {"rate": x / data.time_on_test},
        lambda f: study(estimator=f).bias["rate"],
        lambda x: x * rates().mean() / 3 - 1,
    ),
    "statistic": (
        lambda data, fit, x: fit.params["rate"] > x,
        lambda f: study(statistics={"f": f}).statistics["f"],
        lambda x: np.mean(rates() > x),
    ),
    "optimal_scheme": (first_removals, lambda f: jc.optimal_scheme(6, 3, f).removals[0], int),
    "optimal_scheme on the host": (
        lambda plan, x: float(first_removals(plan, x)),
        lambda f: jc.optimal_scheme(6, 3, f).removals[0],
        int,
    ),
    "optimal_plan": (
        lambda plan, x: 1 + (plan.p - x / 4) ** 2,
        lambda f: round(jc.optimal_plan(jc.BinomialRemovals(6, 3, 0.9), f).plan.p, 2),
        lambda x: x / 4,
    ),
    "plot.profile": (
        lambda life, x: x * life.rate,
        lambda f: peak(jc.plot.profile(fitted(), f, Figure().subplots())),
        lambda x: 8 * x / TOTAL,
    ),
}


def peak(ax):
    x, y = ax.lines[0].get_data()
    return x[np.argmax(y)]


@pytest.mark.parametrize("verb", quick_first(VERBS, "study of", "optimal_scheme", "plot.profile"))
def test_a_function_reads_its_variables_anew(verb):
    formula, use, right = VERBS[verb]
    for read, write in variables().values():

        def f(*arguments, read=read):
            return formula(*arguments, read())

        for x in (1.0, 2.0):
            write(x)
            close(use(f), right(x), 1e-7)


def test_an_optimizer_reads_its_variables_anew():
    for read, write in variables().values():
        optimizer = optax.sgd(lambda _, read=read: 0.05 * (read() - 1))
        for x, status in ((1.0, "step_limit"), (2.0, "converged")):
            write(x)
            options = {"start": {"rate": 1.0}, "optimizer": optimizer, "max_steps": 500}
            assert jc.fit(jc.Exponential, FLUID, **options).status == status


def test_an_array_changed_in_place_in_float32():
    times = np.ones(2)
    with float32():
        for x in (1.0, 3.0):
            times.fill(x)
            close(
                jc.asymptotic_variance(UNIT, PLAN, lambda life: life.rate * times), x**2 / 3, 1e-5
            )


def test_a_redefined_derivative_is_noticed():
    def with_slope(slope):
        f = jax.custom_jvp(lambda x: x)
        f.defjvps(lambda dx, *_: slope * dx)
        return lambda life: f(life.rate)

    close([jc.asymptotic_variance(UNIT, PLAN, with_slope(x)) for x in (1.0, 3.0)], [1 / 3, 3])


@pytest.mark.slow
def test_fresh_functions_compile_once_and_keep_no_memory():
    def peak_megabytes():
        gc.collect()
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (
            20 if sys.platform == "darwin" else 10
        )

    fit = jc.fit(jc.Weibull, FLUID)
    jc.interval(fit, lambda life: life.sf(0.5))
    assert jc.fit(jc.Exponential, FLUID, optimizer=optax.adam(0.1)).converged
    before, times = peak_megabytes(), np.linspace(1, 20, 500)
    with compilations() as compiled:
        spans = [jc.interval(fit, lambda life, t=t: life.sf(t)) for t in times.tolist()]
        for rate in (0.1, 0.1, 0.05):
            assert jc.fit(jc.Exponential, FLUID, optimizer=optax.adam(rate)).converged
    assert compiled == []
    assert peak_megabytes() - before < 50
    together = jc.interval(fit, lambda life: life.sf(times))
    close([[*span] for span in spans], np.transpose([*together]))


def test_ever_new_programs_are_let_go(monkeypatch):
    dropped = []
    monkeypatch.setattr(traced_functions, "_SEEN", set())
    monkeypatch.setattr(traced_functions, "forget_compiled", lambda: dropped.append(True))
    for power in range(250):
        TracedFunction.of(lambda x, power=power: jax.lax.integer_pow(x, power + 2), 1.0)
    assert len(dropped) == 2


def test_functions_stay_right_if_their_values_cannot_be_lifted(monkeypatch):
    monkeypatch.setattr(traced_functions, "replay", None)
    for x in (1.0, 2.0):
        close(jc.asymptotic_variance(UNIT, PLAN, lambda life, x=x: x * life.rate), x**2 / 3)


def test_what_a_function_captures_can_be_differentiated():
    def variance(x):
        return jc.asymptotic_variance(UNIT, PLAN, lambda life: x * life.rate)

    close(jax.grad(variance)(3.0), 2)


def test_an_estimator_may_fit_another_family():
    def estimator(data):
        return jc.Frechet(2.0, data.duration / data.duration)

    result = jc.study(
        KEY,
        WEIBULL,
        PLAN,
        8,
        estimator=estimator,
        of={"R": lambda life: life.sf(1.0)},
        chunk_size=8,
    )
    close(result.bias["R"], 1 - np.exp(-1) - np.exp(-(0.5**1.5)))


def test_a_python_criterion_runs_in_float64():
    def criterion(plan):
        return float(jnp.asarray(1.0) + 1e-12 * abs(int(plan.removals[0]) - 2))

    with float32():
        assert jc.optimal_scheme(5, 2, criterion).removals == (2, 1)


def test_families_and_plans_read_their_variables_anew():
    (factor, set_factor), (count, set_count) = (variables()[x] for x in ("array", "cell"))

    class Scaled(jc.Lifetime):
        rate: float = jc.positive()

        def cumulative_hazard(self, t):
            return factor() * self.rate * t

    class Steady(jc.Plan):
        def withdraw(self, i, time, spare, key):
            return count()

    life, plan = Scaled(1.0), Steady(9, 3)
    for x in (1.0, 2.0):
        set_factor(x)
        close(life.sf(1.0), np.exp(-x))
        close(jc.fit(Scaled, FLUID).params["rate"], 8 / TOTAL / x)
        set_count(x)
        assert jc.sample(KEY, UNIT, plan).removed[0] == x


def test_a_changed_rule_for_one_of_jaxs_own_functions():
    def variance(factor):
        own = jax.custom_jvp(jax.scipy.special.gammaln)
        own.defjvps(lambda dx, _, x: factor * dx * jax.scipy.special.digamma(x))
        return jc.asymptotic_variance(UNIT, PLAN, lambda life: own(life.rate))

    close([variance(1.0), variance(2.0)], np.array([1, 4]) * np.euler_gamma**2 / 3)


def test_a_lambda_in_a_callback_compiles_once_for_each_meaning():
    (factor, set_factor), calls = variables()["cell"], []

    class Outside(jc.Lifetime):
        rate: float = jc.positive()

        def cumulative_hazard(self, t):
            scale = factor()
            shape = jax.ShapeDtypeStruct(jnp.shape(t), float)
            own = lambda x: calls.append(1) or scale * np.asarray(x)  # noqa: E731
            return self.rate * jax.pure_callback(own, shape, t, vmap_method="expand_dims")

    close(Outside(1.0).sf(1.0), np.exp(-1))
    with compilations() as names:
        close(Outside(2.0).sf(1.0), np.exp(-2))
    assert names == []
    set_factor(3.0)
    close(Outside(2.0).sf(1.0), np.exp(-6))


def test_a_checkpoint_of_a_callback_is_checked_by_running_it(tmp_path):
    cut, set_cut = variables()["global"]

    def is_long(data, fit):
        beyond = lambda x: (np.asarray(x) > cut()).astype(float)  # noqa: E731
        shape = jax.ShapeDtypeStruct((), float)
        return jax.pure_callback(beyond, shape, data.duration, vmap_method="expand_dims")

    def run(count):
        options = {"statistics": {"long": is_long}, "checkpoint": tmp_path / "study.npz"}
        return jc.study(KEY, UNIT, PLAN, count, chunk_size=64, **options)

    set_cut(1.6)
    assert run(640).replications == 640
    assert run(704).replications == 704
    set_cut(1.7)
    with pytest.raises(ValueError, match="the replications done"):
        run(768)
    set_cut(1.0)


@pytest.mark.parametrize(
    "setting", [(jax.threefry_partitionable, False), (jax.default_prng_impl, "rbg")]
)
def test_a_study_has_its_callers_settings(setting):
    with setting[0](setting[1]):
        key = jax.random.PRNGKey(3)
        found = jc.study(key, UNIT, PLAN, 4, keep=True, chunk_size=4).estimates["rate"]
        tests = [jc.sample(jax.random.fold_in(key, i), UNIT, PLAN) for i in range(4)]
    close(found, [3 / data.time_on_test for data in tests])


def test_labels_can_be_compared_in_a_statistic():
    def of_group(data, fit):
        labels, units = data.covariates["g"], data.failed + data.removed
        return jnp.sum(units * (labels == "a")) + 100 * jnp.sum(units * (labels != labels[0]))

    plan = jc.Arms([(jc.TypeI(5, 1e-9), {"g": "a"}), (jc.TypeII(7, 3), {"g": "b"})])
    result = jc.study(KEY, UNIT, plan, 8, statistics={"units": of_group}, chunk_size=8)
    close(result.statistics["units"], 705)


@pytest.mark.skipif(not sys.platform.startswith("linux"), reason="only Linux has the limit")
def test_programs_are_dropped_before_the_memory_maps_run_out(monkeypatch):
    counts, dropped = iter([10, 10**9, 10]), []
    monkeypatch.setattr(compiling, "_MAPS", MemoryMaps())
    monkeypatch.setattr(MemoryMaps, "_count", staticmethod(lambda: next(counts)))
    monkeypatch.setattr(compiling, "forget_compiled", lambda: dropped.append(True))
    double = compiling.jit(lambda x: 2 * x)
    for size, drops in ((1, 0), (1, 0), (1, 0), (2, 0), (2, 1), (2, 1)):
        close(double(np.ones(size)), 2)
        assert len(dropped) == drops
