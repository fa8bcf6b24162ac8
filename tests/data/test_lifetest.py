import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxcens as jc
from tests.support import FLUID, WEIBULL, close


@pytest.mark.parametrize(
    "kind", [list, np.array, jnp.array, lambda x: pd.Series(x, index=[7, 3, 5])]
)
def test_any_kind_of_column(kind):
    data = jc.LifeTest(kind([2.0, 1.0, 2.0]), kind([0, 3, 1]))
    assert data.to_dict() == {"times": [1, 2, 2], "removed": [3, 0, 1], "failed": [1, 1, 1]}
    assert (data.n, data.failures, data.duration, data.time_on_test) == (7, 3, 2, 10)


@given(st.permutations(range(8)), st.sampled_from([np.nan, 0, -1, np.inf]))
def test_order_and_padding_change_nothing(order, pad):
    times, removed = (np.asarray(column)[order] for column in (FLUID.times, FLUID.removed))
    data = jc.LifeTest([pad, *times], [0, *removed], [0] + [1] * 8)
    close(jc.log_likelihood(WEIBULL, data), jc.log_likelihood(WEIBULL, FLUID), 1e-14)
    close(data.time_on_test, FLUID.time_on_test, 1e-14)


def test_scipy_both_ways():
    censored = FLUID.to_scipy()
    assert (len(censored), censored.num_censored()) == (19, 11)
    close(
        jc.log_likelihood(WEIBULL, jc.LifeTest.from_scipy(censored)),
        jc.log_likelihood(WEIBULL, FLUID),
    )
    assert jc.LifeTest.from_scipy(stats.CensoredData([1], left=[2])).since.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: jc.LifeTest([0, 1, 2, 3]), "time must be positive.*row 1"),
        (lambda: jc.LifeTest([1, -1]), "row 2"),
        (lambda: jc.LifeTest([1, 2, np.nan]), "row 3"),
        (lambda: jc.LifeTest([1, 2], [0, -1]), "removed must be a whole.*row 2"),
        (lambda: jc.LifeTest([1, 2], None, [0.5, 1]), "failed must be a whole"),
        (lambda: jc.LifeTest([1, 2], [0]), "same length"),
        (lambda: jc.LifeTest([]), "at least one"),
        (lambda: jc.LifeTest(["soon"]), "numeric"),
        (lambda: jc.LifeTest([1, 2], [2e9, 2e9]), "add up"),
        (lambda: jc.LifeTest.from_events([1, 2], [1, 2]), "event must be.*row 2"),
        (lambda: jc.LifeTest.from_events([1, 2], [1, 0], [1, -2]), "count must be"),
    ],
)
def test_bad_values_name_their_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


def test_results_print_and_convert():
    fit = jc.fit(jc.Weibull, FLUID)
    assert pd.DataFrame(fit.rows())["parameter"].tolist() == ["shape", "scale"]
    assert type(fit.to_dict()["params"]["shape"]) is float

    def marked(life):
        return life.shape

    marked.__name__ = "a<b>c"
    assert "a&lt;b&gt;c" in jc.interval(fit, marked)._repr_html_()
