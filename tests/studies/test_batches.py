"""A batch gives what one test at a time does, under a CPU's settings and an accelerator's."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcens as jc
from jaxcens.core.compiling import broadcasting
from jaxcens.core.jaxprs import equations_in
from jaxcens.studies import kernel
from tests.support import (
    EW,
    FLUID,
    FLUID_PRIOR,
    KEY,
    WEIBULL,
    Kinked,
    Lindley,
    close,
    float32,
    quick_first,
)

pytestmark = pytest.mark.filterwarnings("ignore:.* (fits|intervals) ")
PLAN = jc.BinomialRemovals(30, 14, 0.2)
MIXTURE = jc.mixture(a=jc.Weibull, b=jc.Weibull)(2.0, 1.0, 3.0, 2.5, 0.4)
ARMS = jc.Arms([(jc.TypeII(12, 7), {"load": x}) for x in (0.0, 1.0)])
STEPPED = jc.Arms([(jc.TypeII(40, 33), {"load": jc.Steps([0.0, 1.0], [1.5])})])
FITS = {
    "lognormal": (jc.LogNormal(12.0, 3.0), jc.Hybrid("1*14", 1e6)),
    "gamma": (jc.Gamma(2.0, 1e-4), PLAN),
    "gamma, partly past its series": (jc.Gamma(14.0, 1.0), jc.TypeII(14, 13)),
    "gamma regression": (jc.regression(jc.Gamma, rate="load")(2.0, 0.0, 1.0), ARMS),
    "gamma under steps of stress": (jc.regression(jc.Gamma, rate="load")(2.0, 0.0, 1.0), STEPPED),
    "no quantile function": (Lindley(1.5), jc.Adaptive("1*10", 0.5)),
    "a kink": (Kinked(2.0), jc.TypeI(9, 1.2)),
    "long tests": (WEIBULL, jc.TypeII(400, 300)),
    "mixture": (MIXTURE, jc.TypeII(35, 30)),
    "shifted exponential": (jc.shifted(jc.Exponential)(1.0, 2.0), PLAN),
    "shifted Weibull": (jc.shifted(jc.Weibull)(2.0, 1.0, 2.0), PLAN),
    "limited": (jc.limited(jc.Weibull)(1.5, 1.0, 0.6), jc.TypeI(25, 2.0)),
}


@pytest.mark.parametrize("name", quick_first(FITS, "lognormal", "shifted exponential"))
def test_a_study_gives_the_fit_of_each_sample(name):
    life, plan = FITS[name]
    study = jc.study(KEY, life, plan, 700, keep=True, intervals=())
    for i in range(0, 700, 20):
        fit = jc.fit(type(life), jc.sample(jax.random.fold_in(KEY, i), life, plan))
        for parameter, estimates in study.estimates.items():
            np.testing.assert_allclose(estimates[i], fit.params[parameter], 1e-8, 1e-9)
    assert study.failed < 350


def test_a_shifted_exponential_study_has_its_closed_form():
    life, plan = FITS["shifted exponential"]
    study = jc.study(KEY, life, plan, 700, keep=True, intervals=())
    tests = jax.vmap(lambda i: jc.sample(jax.random.fold_in(KEY, i), life, plan))(jnp.arange(700))
    first = tests.times[:, 0]
    exposure = ((1 + tests.removed) * (tests.times - first[:, None])).sum(1)
    close(study.estimates["threshold"], first, 1e-14)
    close(study.estimates["rate"], plan.m / exposure, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    "life", [jc.Gamma(2.0, 1.0), jc.LogNormal(0.0, 1.0), Lindley(1.5)], ids=repr
)
def test_single_precision_stays_near_the_fit_of_each_sample(life):
    with float32():
        study = jc.study(KEY, life, PLAN, 3000, keep=True)
        fits = [
            jc.fit(type(life), jc.sample(jax.random.fold_in(KEY, i), life, PLAN)) for i in range(20)
        ]
        for name, estimates in study.estimates.items():
            close(estimates[:20], [fit.params[name] for fit in fits], 1e-3, 1e-4)
    assert study.failed == 0


@pytest.mark.parametrize(
    ("done", "count", "expected"),
    [
        (0, 7, [(0, 7)]),
        (0, 11, [(0, 5), (5, 11)]),
        (3, 35, [(3, 13), (13, 23), (23, 29), (29, 35)]),
        (0, 20, [(0, 10), (10, 20)]),
        (20, 20, []),
    ],
)
def test_the_last_two_chunks_share_what_is_left(done, count, expected):
    assert list(kernel.chunk_tasks(done, count, 10)) == expected


def median(data):
    return {"shape": 1.0, "scale": jnp.median(data.times)}


KINDS = {
    "likelihood": (EW, PLAN, {"fixed": ["scale"], "of": {"B10": jc.Quantile(0.1)}}),
    **{name: (*FITS[name], {}) for name in ("lognormal", "gamma", "no quantile function")},
    **{name: (*FITS[name], {}) for name in ("mixture", "shifted Weibull", "limited")},
    "regression": (jc.regression(jc.Weibull, scale="load")(1.5, 0.0, -1.0), ARMS, {}),
    "inspections": (WEIBULL, jc.Inspections(30, [0.5, 1.0, 2.0, 3.0]), {}),
    "estimators": (
        WEIBULL,
        PLAN,
        {
            "estimators": {"spacings": "spacings", "own": median},
            "statistics": {"duration": lambda data, _: data.duration},
        },
    ),
    "profile": (WEIBULL, PLAN, {"intervals": ["profile"]}),
    "bootstrap": (WEIBULL, PLAN, {"intervals": ["percentile", "bootstrap-t"], "resamples": 39}),
    "bayes": (WEIBULL, PLAN, {"estimator": jc.Bayes(FLUID_PRIOR), "intervals": ["hpd"]}),
}
CHUNK = 77  # a length that nothing but the replications has


@contextlib.contextmanager
def accelerator_settings():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        jax.clear_caches()
        try:
            yield
        finally:
            jax.clear_caches()


def setup_of(kind, **options):
    """What the kernel of a study is given."""
    life, plan, own = KINDS[kind]
    with pytest.MonkeyPatch.context() as patch, pytest.raises(InterruptedError) as caught:

        def stop(setup):
            raise InterruptedError(setup)

        patch.setattr(kernel, "_stages", stop)
        jc.study(KEY, life, plan, 10**6, **own, **options)
    return caught.value.args[0]


@broadcasting
def whole_chunk(setup, task):
    tests = kernel.simulate_chunk(kernel.Sampling.of(setup), task)
    return kernel.run_chunk(setup.for_analysis(), task, tests)


def steps_over_replications(program):
    """The steps that take one replication out of a chunk, or that loop once for each."""
    return [
        step
        for step in equations_in(program.jaxpr)
        if (step.primitive is jax.lax.scan_p and step.params["length"] == CHUNK)
        or (
            step.primitive is jax.lax.dynamic_slice_p
            and (CHUNK, 1)
            in zip(step.invars[0].aval.shape, step.params["slice_sizes"], strict=True)
        )
    ]


def check_cuda(traced):
    module = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search("callback|lapack|infeed|outfeed|optimization_barrier", module)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", module)
    assert all("HIGHEST" in line for line in products)
    return module


def numbers_in(tree):
    return [x for x in jax.tree.leaves(tree) if isinstance(x, int | float)]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_an_accelerators_settings_give_the_same_study_and_lower_for_cuda(kind):
    life, plan, options = KINDS[kind]
    on_cpu = jc.study(KEY, life, plan, 100, **options)
    with accelerator_settings():
        assert setup_of(kind).chunk >= 1024
        forced = jc.study(KEY, life, plan, 100, chunk_size=CHUNK, **options)
        setup = setup_of(kind, chunk_size=CHUNK)
        traced = jax.jit(whole_chunk).trace(setup, np.array([0, CHUNK]))
        assert "stablehlo.log " in check_cuda(traced)
        assert not steps_over_replications(traced.jaxpr)
    figures = numbers_in(on_cpu.to_dict())
    assert len(figures) > 10
    np.testing.assert_allclose(numbers_in(forced.to_dict()), figures, 1e-6, 1e-9)


@pytest.mark.slow
def test_a_loop_over_replications_would_be_noticed():
    setup = setup_of("bootstrap", chunk_size=CHUNK)  # on a CPU, one bootstrap is batch enough
    program = jax.make_jaxpr(whole_chunk)(setup, np.array([0, CHUNK]))
    assert steps_over_replications(program)


@pytest.mark.slow
@pytest.mark.parametrize("life", [EW, jc.Gamma(2.0, 1.0), Lindley(1.5)], ids=repr)
def test_the_other_verbs_lower_for_cuda(life):
    plan = jc.Adaptive("1*10", 0.5)

    def exact(life):
        return jc.expected_time(life, plan), jc.fisher_information(life, plan)

    with accelerator_settings():
        check_cuda(jax.jit(jc.sample).trace(KEY, life, plan))
        check_cuda(jax.jit(lambda data: jc.fit(type(life), data).params).trace(FLUID))
        assert "dot_general" in check_cuda(jax.jit(exact).trace(life))
