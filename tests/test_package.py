"""Promises about the package as a whole."""

from tests.support import python


def test_importing_changes_nothing_and_float32_warns_once():
    code = """
import jax, jaxcens as jc
before = dict(jax.config.values)
for name in jc.__all__:
    getattr(jc, name)
assert not jax.live_arrays()
assert before.items() <= jax.config.values.items()
for _ in range(2):
    jc.Weibull(2, 1).sf(1.0)
    jc.sample(jax.random.key(0), jc.Weibull(2, 1), jc.Complete(2))
"""
    assert python(code).stderr.count('jax.config.update("jax_enable_x64", True)') == 1
