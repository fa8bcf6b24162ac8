"""Checks on a user's family: whether its formulas have changed, and that it is a lifetime."""

import dataclasses
import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_floats, as_numbers, is_traced, unless_traced
from jaxcens.core.compiling import jit
from jaxcens.core.jaxprs import equations_in
from jaxcens.core.pytree import ranges_of, replaced, unchecked, with_values
from jaxcens.core.traced_functions import fingerprint_methods, is_built_in
from jaxcens.core.types import Scalar, Tree
from jaxcens.lifetimes.hooks import ADVICE, IN_TIME, Hook, Member, hooks_of, running, written_in
from jaxcens.lifetimes.law import MOST_OUTSIDE, Law
from jaxcens.lifetimes.structure import recipe_in
from jaxcens.numerics.rewrite import hides_incomplete_functions

_ANY_LENGTH = 23  # of a vector that no formula is written for in particular


def retrace(life: Member) -> str | None:
    """Trace a user's family as it is now, check it, and give a digest of it. Every verb does this.

    If its formulas now compute something else, the programs that were compiled for it are dropped.
    """
    family = type(life)
    if is_built_in(family):
        return None
    names = ranges_of(family)
    example = with_values(life, names, [0.5] * len(names))
    probes: list[Hook] = [
        functools.partial(_probe, base, name, hook)
        for base in family.__mro__
        if not is_built_in(base)
        for name, hook in written_in(base).items()
        if name not in ("to_scipy", *ADVICE)
    ]
    probes += [lambda life: Law(life).ends, _probe_guess]
    recipe = recipe_in(family)
    parts = [retrace(part) for part in recipe.templates()] if recipe else []
    probes += recipe.probes() if recipe else []
    own = fingerprint_methods(example, probes, lambda: _check_formula(as_floats(example))).text
    return " ".join(filter(None, [own, *parts]))


def _probe(base: type, name: str, hook: Hook, life: Member) -> object:
    with running(type(life), base if name in IN_TIME else None):
        return hook(life) if name == "mean" else hook(life, _unknown(life))


def _unknown(life: Member) -> Array:
    """A traced number, so that a formula cannot take a branch on it."""
    return jnp.asarray(0.0, float) + sum(jax.tree.leaves(life))


def _probe_guess(life: Member) -> dict[str, Scalar]:
    """The family's starting guess, at a rough lifetime whose parameters are traced."""
    rough = life.rough_families[Law(life).axis]  # type: ignore[attr-defined]
    return Law(life).guess(unchecked(rough, **{x: _unknown(life) for x in ranges_of(rough)}))


def _check_formula(life: Member) -> None:
    family = type(life)
    if hooks_of(family).definer is None:
        return
    law = Law(life)
    if law.support is not None and not is_traced(law.support):
        ends = as_numbers(f"{family.__name__}.support", law.support)
        moves = not isinstance(getattr(family, "support", None), tuple | list)
        if ends.shape != (2,) or not (moves or (ends[0] < ends[1] and not -np.inf < ends[0] < 0)):
            raise ValueError(
                f"{family.__name__}.support must be a pair (low, high) with low < high, and low "
                f"-inf or at least 0, got {law.support!r}"
            )
    for source in law.sources:
        formula = functools.partial(law.call, source)
        for field in dataclasses.fields(family):
            if field.name in ranges_of(family) and _is_vector(formula, life, field):
                raise ValueError(
                    f"{family.__name__}.{source} uses {field.name} as a vector, but each parameter "
                    "must be one number. Declare one for each entry, and stack them in the formula"
                )
        if _shape_of(formula, life) == () and hides_incomplete_functions(formula, life, 1.0):
            raise ValueError(
                f"{family.__name__}.{source} needs derivatives that JAX's incomplete gamma and "
                "beta functions lack: call those of jaxcens.special, such as gammaincc and betainc"
            )


def _shape_of(formula: Hook, life: Member) -> tuple[int, ...] | None:
    """The shape of the formula at one time, or None if it cannot be worked out."""
    try:
        return jax.eval_shape(lambda life, t: formula(life, t), life, 1.0).shape
    except Exception:
        return None


def _is_vector(formula: Hook, life: Member, field: dataclasses.Field[object]) -> bool:
    """Whether the formula makes one number of a vector in this parameter's place.

    One rate times three weights, summed, looks just like three rates. Then the declaration decides.
    """

    def reduces(length: int) -> bool:
        return _shape_of(formula, replaced(life, **{field.name: np.full(length, 0.5)})) == ()

    if np.ndim(cast(Tree, field.default)):
        return True
    if _shape_of(formula, life) != ():
        return any(map(reduces, range(2, _ANY_LENGTH + 1)))
    program = jax.make_jaxpr(lambda life, t: formula(life, t))(life, 1.0)
    results = (x for step in equations_in(program.jaxpr) for x in step.outvars)
    lengths = {size for x in results for size in getattr(x.aval, "shape", ()) if size > 1}
    is_one = "float" in str(field.type).lower() and "[" not in str(field.type)
    tried = {_ANY_LENGTH} if is_one else {_ANY_LENGTH, *lengths}
    return any(map(reduces, tried)) and _is_read(formula, life, field.name)


def _is_read(formula: Hook, life: Member, name: str) -> bool:
    return _shape_of(formula, replaced(life, **{name: None})) is None


@jit
def _mass_outside(life: Member) -> tuple[Array, Array]:
    return Law(life).mass_outside_support()


@unless_traced
def check_support(life: Member) -> None:
    """Require that all units fail within the support, as anything that simulates them needs."""
    if is_built_in(type(life)):
        return
    if recipe := recipe_in(type(life)):
        for part in [] if recipe.covariates else recipe.lives(life, {}):
            check_support(part)
        return
    with jax.core.eval_context():
        before, after = (np.max(x) for x in jax.device_get(_mass_outside(as_floats(life))))
    low, high = Law(life).ends
    if before > MOST_OUTSIDE:
        raise ValueError(
            f"{life} has a chance of {before:.3g} of having failed by time {low}, but a lifetime's "
            f"cumulative hazard must start at 0. To truncate it there, use H(t) - H({low})"
            + (". Or for the whole line, declare support = (-inf, inf)" if low == 0 else "")
        )
    if after > MOST_OUTSIDE:
        raise ValueError(f"{life} has a chance of {after:.3g} of outlasting its support, at {high}")
