"""Removal schemes, and the shorthand "0*4, 10" that papers write them in."""

import itertools
import re
from collections.abc import Iterable
from typing import SupportsInt

import jax.numpy as jnp
import numpy as np

from jaxcens.core.checks import as_numbers, holds_counts, is_traced
from jaxcens.core.types import AnyArray, Numbers
from jaxcens.plans.base import MOST_FAILURES


def expand(name: str, value: Numbers) -> Numbers:
    """Shorthand as a list of numbers. Anything but a string passes through."""
    if not isinstance(value, str):
        return value
    numbers: list[float] = []
    for term in re.sub(r"\s*\*\s*", "*", value.strip(" ()[]")).replace(",", " ").split():
        number, star, times = term.partition("*")
        try:
            entry, repeats = float(number), int(times) if star else 1
            if not 0 <= repeats <= MOST_FAILURES - len(numbers):
                raise ValueError
        except ValueError:
            raise ValueError(
                f'{name} has the term {term!r}: write numbers and repeats, as in "0*4, 10", '
                f"up to {MOST_FAILURES:,} entries"
            ) from None
        numbers += [entry] * repeats
    return numbers


def as_scheme(name: str, value: Numbers) -> AnyArray:
    """A sequence or shorthand as an array of counts."""
    if is_traced(value):
        return jnp.asarray(value, int if holds_counts(value) else float)
    counts = as_numbers(name, expand(name, value))
    if counts.ndim != 1:
        raise ValueError(f"{name} must be a sequence of counts, got {value!r}")
    good = (counts >= 0) & (counts < 2**31) & (counts == counts.round())
    if not good.all():
        index = int(np.argmin(good))
        raise ValueError(
            f"{name} must be whole numbers of 0 or more, but entry {index + 1} is {counts[index]:g}"
        )
    scheme = counts.astype(int)
    scheme.flags.writeable = False
    return scheme


def rescaled(removals: AnyArray, length: int, factor: float) -> np.ndarray:
    """Removals times a factor, at the same shares of the way through a test of a new length."""
    places = np.linspace(length - 1, 0, len(removals))[::-1].round().astype(int)
    totals = np.bincount(places, removals, length).cumsum()
    return np.diff(np.floor(totals * factor + 1e-9), prepend=0).astype(np.int32)


def shorthand(removals: Iterable[SupportsInt]) -> str:
    """A scheme with its runs abbreviated.

    >>> shorthand([0, 0, 0, 0, 10, 1, 1])
    '0*4, 10, 1, 1'
    """
    terms = []
    for value, run in itertools.groupby(int(count) for count in removals):
        length = len(list(run))
        terms += [f"{value}*{length}"] if length > 2 else [str(value)] * length
    return ", ".join(terms)
