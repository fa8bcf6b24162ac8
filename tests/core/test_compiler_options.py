"""The compiler's options change no answer.

Each check is a new process, since the other tests run under flags that would hide a fault.
"""

import os

import pytest

from tests.support import python, quick_first

AS_SHIPPED = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
PRELUDE = """
import sys
import jax, jax.numpy as jnp, numpy as np, scipy, jaxcens as jc
jax.config.update("jax_enable_x64", True)
key, count = jax.random.key(0), 20_000
"""

# Each sets a mean of 20,000 draws from the uniform distribution on (0, 1).
WITH_ARCTANGENTS = {
    "family": """
class Uniform(jc.Lifetime):
    top: float = jc.positive()
    def support(self):
        return 0, self.top
    def cdf(self, t):
        return jnp.tan(jnp.arctan(t / self.top))

mean = jc.monte_carlo(key, Uniform(1.0), jc.Complete(1), count).expected_time
""",
    "statistic": """
def uniform(data):
    return jnp.exp(-jnp.tan(jnp.arctan(data.duration)))

jc.expectation(key, jc.Exponential(1.0), jc.Complete(1), lambda data: data.duration, count)
mean = jc.expectation(key, jc.Exponential(1.0), jc.Complete(1), uniform, count)
""",
    "plan": """
class Thinned(jc.Plan):
    def withdraw(self, i, time, spare, key):
        return jnp.floor(1000 * jnp.exp(-self.n * jnp.tan(jnp.arctan(time)))).astype(int)

def share(data):
    return data.removed[0] / 999

mean = jc.expectation(key, jc.Exponential(1.0), Thinned(1002, 2), share, count)
""",
}


@pytest.mark.parametrize("where", quick_first(WITH_ARCTANGENTS, "family"))
def test_an_arctangent_in_a_users_code(where):
    mean = python(PRELUDE + WITH_ARCTANGENTS[where] + "print(mean)", env=AS_SHIPPED).stdout
    assert abs(float(mean) - 0.5) < 4 / (12 * 20_000) ** 0.5


ELEMENTARY = """
from jaxcens.core.backend import EFFORTS, compiler_options
plain = "arcsin arccos arcsinh arctanh sin cos tan sinh cosh tanh exp expm1 log log1p sqrt cbrt"
special = "erf erfc erfinv gammaln digamma expit i0e i1e ndtr ndtri"
pairs = [(getattr(jnp, x), getattr(np, x)) for x in plain.split()]
pairs += [(getattr(jax.scipy.special, x), getattr(scipy.special, x)) for x in special.split()]
x = np.linspace(0.05, 0.95, 1027)
for effort in EFFORTS:
    every = jax.jit(lambda x: [f(x) for f, _ in pairs], compiler_options=compiler_options(effort))
    for dtype in (np.float64, np.float32):
        near = 100 * np.finfo(dtype).eps
        for found, (_, f) in zip(every(x.astype(dtype)), pairs):
            np.testing.assert_allclose(found, f(x), near, near, err_msg=f"{f} under {effort}")
"""


@pytest.mark.slow
def test_elementary_functions_are_right_under_every_effort():
    python(PRELUDE + ELEMENTARY, env=AS_SHIPPED)
