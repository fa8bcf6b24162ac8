"""Matching a covariate or a cause to the levels that a family knows."""

import re
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxcens.core.checks import is_traced
from jaxcens.core.types import AnyArray, Tree
from jaxcens.data.covariates import Covariate, CovariatePath, Covariates, is_missing
from jaxcens.data.labels import Labels


def text_of(label: object) -> str:
    """A label as text, in which 1, 1.0 and "1" agree."""
    try:
        number = float(label)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return str(label).strip()
    return f"{number:.12g}" if np.isfinite(number) else str(label)


def texts_of(labels: Sequence[object]) -> tuple[str, ...]:
    """Several labels as texts. Those that would merge, as "1.1" and "1.10", stay as written."""
    texts = [text_of(label) for label in labels]
    pairs = zip(labels, texts, strict=True)
    return tuple(x if isinstance(x, str) and texts.count(text) > 1 else text for x, text in pairs)


def word_of(label: object) -> str:
    """A label as part of a parameter's name."""
    text = re.sub(r"^-(?=\d)", "minus_", label if isinstance(label, str) else text_of(label))
    return re.sub(r"\W+", "_", text).strip("_") or "blank"


def position_of(what: str, label: object, levels: Sequence[str]) -> int:
    """The level that a label means: by its text, or else without case and punctuation.

    Failing both, a number means the one level that ends in it, as 1 means M1.
    """
    text, word = text_of(label), word_of(text_of(label)).casefold()
    for is_meant in (
        lambda level: isinstance(label, str) and level == label,
        lambda level: level == text,
        lambda level: word_of(level).casefold() == word,
        lambda level: text.isdecimal() and re.fullmatch(rf"[^\W\d][\D]*{text}", level),
    ):
        if len(found := [i for i, level in enumerate(levels) if is_meant(level)]) == 1:
            return found[0]
    raise ValueError(
        f"{what} has the value {text!r}, but the family knows only {', '.join(levels)}"
    )


def indicators(what: str, value: Tree, levels: Sequence[str]) -> list[AnyArray]:
    """For each level, whether the value is it. A missing or traced stray value is none of them."""
    if isinstance(value, Labels):
        places = [position_of(what, name, levels) for name in value.names]
        return [
            sum((value.codes == code for code, x in enumerate(places) if x == i), 0 * value.codes)
            > 0
            for i in range(len(levels))
        ]
    if not is_traced(value):
        return indicators(what, Labels.of(np.asarray(value)), levels)
    numbers = [_number_in(what, level) for level in levels]
    return [
        jnp.isclose(value, number, 1e-6 if value.dtype == "float32" else 1e-11, 0)
        for number in numbers
    ]


def _number_in(what: str, level: str) -> float:
    found = re.fullmatch(r"(?:[^\W\d]\D*?)?(-?[\d.]+(?:e[-+]?\d+)?)", level)
    if not found:
        raise ValueError(f"{what} holds numbers, but the family knows the level {level!r}")
    return float(found[1])


def as_covariate(name: str, value: Tree) -> Covariate:
    """A user's value for a covariate: numbers, ``Labels`` or ``Steps``."""
    if isinstance(value, CovariatePath | Labels):
        return value
    if is_traced(value):
        return jnp.asarray(value, float)
    value = np.asarray(value, float) if np.asarray(value).dtype.kind in "biuf" else Labels.of(value)
    if np.any(is_missing(value)):
        raise ValueError(f"covariate {name} must be a finite number, a label or Steps")
    return value


def column_of(covariates: Covariates | None, name: str) -> Covariate:
    """A covariate that must be there."""
    if not covariates or name not in covariates:
        given = f": there are only {', '.join(covariates)}" if covariates else ""
        raise ValueError(
            f"the family reads the covariate {name}, which is missing{given}. Give it in the "
            "data's covariates, in at(), or by a plan such as Arms or Joint"
        )
    return covariates[name]
