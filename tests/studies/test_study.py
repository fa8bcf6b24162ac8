import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcens as jc
from experiments.published import table
from tests.support import EW, KEY, WEIBULL, MyWeibull, close

UNIT, PLAN = jc.Exponential(1.0), jc.Adaptive("1*10", 0.5)


@pytest.mark.slow
def test_the_eissa_simulation():
    rows = [r for r in table("eissa_simulation") if (r["n"], r["m"]) == (50, 30) and r["p"] >= 0.1]
    assert len(rows) == 3
    for row in rows:
        assert row["simulated_no_maximum_percent"] <= 0.01
        plan = jc.BinomialRemovals(50, 30, row["p"])
        study = jc.study(KEY, EW, plan, 100_000, fixed={"scale": 1.0})
        for name in ("shape", "power"):
            for column, value, error in (
                ("rmse", study.rmse, study.mcse["rmse"]),
                ("width", study.width["wald"], study.mcse["width"]["wald"]),
                ("coverage_percent", study.coverage["wald"], study.mcse["coverage"]["wald"]),
            ):
                expected = row[f"simulated_{name}_{column}"] / (100 if "percent" in column else 1)
                assert abs(value[name] - expected) < 4 * 2**0.5 * error[name] + 5e-5


def test_figures_and_their_errors_are_those_of_the_estimates():
    study = jc.study(KEY, UNIT, PLAN, 30_001, keep=True)
    rates, root = study.estimates["rate"], 30_001**0.5
    close(study.bias["rate"], rates.mean() - 1)
    close(study.mcse["bias"]["rate"], rates.std(ddof=1) / root)
    close(study.rmse["rate"], np.mean((rates - 1) ** 2) ** 0.5)
    close(study.variance["rate"], np.mean(rates**2) / 10, 1e-6)
    assert abs(study.bias["rate"] - 1 / 9) < 4 * study.mcse["bias"]["rate"]
    close(rates[12_345], 10 / jc.sample(jax.random.fold_in(KEY, 12_345), UNIT, PLAN).time_on_test)
    other = jc.study(KEY, UNIT, PLAN, 30_001, keep=True, chunk_size=77)
    close(other.estimates["rate"], rates, 1e-13)
    close(other.mcse["rmse"]["rate"], study.mcse["rmse"]["rate"], 1e-12)


def test_new_values_do_not_recompile(caplog):
    jc.study(KEY, UNIT, PLAN, 10, keep=True)
    life, plan = jc.Exponential(np.float32(3)), jc.Adaptive("10, 0*9", jnp.asarray(2))
    key = jax.random.key(9)
    with jax.log_compiles():
        jc.study(key, life, plan, 50_000, level=0.9, keep=True)
    assert not [
        r for r in caplog.records if "Compiling" in r.message and "convert" not in r.message
    ]


def test_another_kind_of_plan_compiles_only_its_sampler(caplog):
    jc.study(KEY, UNIT, PLAN, 10, keep=True)
    plan = jc.BinomialRemovals(20, 10, 0.3)
    with jax.log_compiles():
        rates = jc.study(KEY, UNIT, plan, 10, keep=True).estimates["rate"]
    assert sum("Compiling jit(one)" in r.message for r in caplog.records) <= 1
    tests = (jc.sample(jax.random.fold_in(KEY, i), UNIT, plan) for i in range(10))
    close(rates, [10 / data.time_on_test for data in tests])


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_other_kinds_of_key_give_each_replication_its_own_sample(kind):
    key = jax.random.key(0, impl=kind)
    rates = jc.study(key, UNIT, PLAN, 20, keep=True, chunk_size=7).estimates["rate"]
    tests = (jc.sample(jax.random.fold_in(key, i), UNIT, PLAN) for i in range(20))
    close(rates, [10 / data.time_on_test for data in tests])


def test_failures_are_counted_by_status():
    with pytest.warns(UserWarning, match="of 20,000 fits failed"):
        study = jc.study(KEY, UNIT, jc.TypeI(5, 0.2), 20_000)
    assert study.failures == {"no_failures": study.failed}
    assert abs(study.failed / 20_000 - np.exp(-1)) < 0.012
    assert "no_failures" in study.summary()


@pytest.mark.slow
def test_a_user_family_gives_its_twins_results():
    a, b = (jc.study(KEY, life, PLAN, 5000) for life in (WEIBULL, MyWeibull(1.5, 2.0)))
    close(list(a.rmse.values()), list(b.rmse.values()))
    assert a.coverage == b.coverage


def test_own_estimators_and_statistics():
    study = jc.study(
        KEY,
        UNIT,
        PLAN,
        50_000,
        estimator=lambda data: {"rate": (data.failures - 1) / data.time_on_test},
        statistics={"duration": lambda data, _: data.duration},
        of={"mean": lambda life: life.mean()},
    )
    assert abs(study.bias["rate"]) < 4 * study.mcse["bias"]["rate"]
    assert abs(study.bias["mean"] - 1 / 9) < 4 * study.mcse["bias"]["mean"]
    gap = study.statistics["duration"] - jc.expected_time(UNIT, PLAN)
    assert abs(gap) < 4 * study.mcse["statistics"]["duration"]


def test_a_grid_is_one_tidy_table(tmp_path):
    plans = [PLAN, jc.Adaptive("1*10", 0.1)]
    grid = jc.study_grid(KEY, [UNIT, WEIBULL], plans, 5000, checkpoint=tmp_path / "grid")
    frame = pd.DataFrame(grid.rows())
    assert frame["quantity"].tolist() == ["rate", "rate", "shape", "scale", "shape", "scale"]
    assert frame["rmse"][2] == jc.study(KEY, WEIBULL, PLAN, 5000).rmse["shape"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"replications": 0}, "replications"),
        ({"replications": 10**12}, "at most"),
        ({"intervals": ["magic"]}, "'magic'"),
        ({"fixed": {"size": 1}}, "'size'"),
        ({"intervals": ["exact"], "plan": jc.TypeI(5, 1.0)}, "set number of failures"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        jc.study(**{"key": KEY, "life": UNIT, "plan": PLAN, "replications": 10} | arguments)
