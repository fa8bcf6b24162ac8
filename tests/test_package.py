"""Promises about the package as a whole."""

import inspect
import operator
import re

import pytest

import jaxcens as jc
from tests.support import python


@pytest.mark.slow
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


def public_names():
    """Every public function and class, with those of the public modules."""
    for name in jc.__all__:
        value = getattr(jc, name)
        if inspect.ismodule(value):
            yield from (f"{name}.{member}" for member in value.__all__)
        else:
            yield name


@pytest.mark.parametrize("name", list(public_names()))
def test_a_public_docstring_gives_the_arguments_the_result_and_an_example(name):
    value = operator.attrgetter(name)(jc)
    text = inspect.getdoc(value)
    assert ">>>" in text
    if not inspect.isclass(value):
        assert "Returns:" in text
    elif "Attributes:" in text:  # a result, whose constructor is private
        return
    described = " ".join(re.findall(r"^    ([\w*, ]+):", text.partition("Args:")[2], re.M))
    assert set(inspect.signature(value).parameters) <= set(re.findall(r"\w+", described))


def test_help_shows_a_plans_real_arguments():
    assert list(inspect.signature(jc.Adaptive).parameters)[:2] == ["removals", "threshold"]
