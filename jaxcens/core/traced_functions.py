"""Users' functions, taken for what they compute at the time of the call.

JAX knows a function by its identity, so a compiled one goes on using the old value of a variable
that it reads. Users never asked for anything to be compiled. So their functions are traced afresh
on every call: what they compute picks the compiled program, and what they read is passed to it.
"""

import contextlib
import dataclasses
import math
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxcens.core.backend import allow_for
from jaxcens.core.compiling import forget_compiled
from jaxcens.core.fields import static
from jaxcens.core.jaxprs import (
    AnyJaxpr,
    Fingerprint,
    equations_in,
    evaluate,
    fingerprint,
    inputs_read,
    literals_of,
    replay,
)
from jaxcens.core.loops import varying_alike
from jaxcens.core.pytree import Pytree
from jaxcens.core.types import AnyArray, Tree

_MOST_PROGRAMS = 100  # each keeps some megabytes of compiled code
_SEEN: set[Hashable] = set()
_FINGERPRINTS: weakref.WeakKeyDictionary[type, dict[Hashable, Fingerprint]]
_FINGERPRINTS = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class _Body:
    """A traced program, equal to any other that computes the same."""

    traced: AnyJaxpr = dataclasses.field(compare=False, repr=False)
    identity: Fingerprint
    inputs: Any
    outputs: Any

    @property
    def description(self) -> list[object]:
        """What stands for this program in a cache key, which is the same in any process."""
        return [*self.identity, self.inputs, self.outputs]


class TracedFunction(Pytree):
    """A user's function as a pytree, for arguments like those that it was traced with.

    >>> programs = [TracedFunction.of(lambda x: x * factor, 1.0) for factor in (2.0, 3.0)]
    >>> jax.tree.structure(programs[0]) == jax.tree.structure(programs[1])
    True
    >>> print(programs[1](2.0))
    6.0
    """

    captured: list[AnyArray]
    body: _Body = static()

    @classmethod
    def of(cls, f: Callable[..., object], *examples: object) -> Self:
        """Trace ``f`` now. The examples are arrays or shapes."""
        examples = varying_alike(examples)
        with jax.default_matmul_precision("highest"):  # as in the package's own code
            traced, shapes = _trace(f, examples)
        try:
            traced, captured = _lifted(traced, jax.tree.leaves(examples))
        except Exception:  # an unknown release of JAX: new values then compile anew
            captured = []
        body = _Body(traced, fingerprint(traced), *map(jax.tree.structure, (examples, shapes)))
        _count(body.identity)
        return cls(captured, body)

    def __call__(self, *arguments: object) -> Tree:
        body = self.body
        leaves = [*self.captured, *body.inputs.flatten_up_to(varying_alike(arguments))]
        typed = (
            x if getattr(x, "dtype", None) == aval.dtype else jnp.asarray(x, aval.dtype)
            for x, aval in zip(leaves, body.traced.in_avals, strict=True)
        )
        return body.outputs.unflatten(jaxpr_as_fun(body.traced)(*typed))

    @property
    def output(self) -> Tree:
        """The shapes of what the function gives."""
        shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in self.body.traced.out_avals)
        return self.body.outputs.unflatten(shapes)

    @property
    def reads(self) -> Tree:
        """For each leaf of the arguments, whether the function uses it."""
        return self.body.inputs.unflatten(inputs_read(self.body.traced.jaxpr)[len(self.captured) :])

    @property
    def largest(self) -> int:
        """The most elements in any array that the function works with."""
        results = (x for step in equations_in(self.body.traced.jaxpr) for x in step.outvars)
        return max((math.prod(getattr(x.aval, "shape", ())) for x in results), default=1)

    @property
    def has_loop(self) -> bool:
        """Whether the function's work can depend on its arguments, as a search's does."""
        return any(x.primitive is jax.lax.while_p for x in equations_in(self.body.traced.jaxpr))

    @property
    def digest(self) -> str:
        """Text that changes with the program or with any value that it has captured."""
        return f"{self.body.identity.text} {fingerprint(self.captured).digest}"


def _trace(f: Callable[..., object], examples: tuple[object, ...]) -> tuple[AnyJaxpr, Tree]:
    # The wrapper is new each time, which keeps JAX from answering with an earlier trace of f.
    traced, shapes = jax.make_jaxpr(lambda *arguments: f(*arguments), return_shape=True)(*examples)
    allow_for(step.primitive for step in equations_in(traced.jaxpr))
    return traced, shapes


def _lifted(traced: AnyJaxpr, examples: list[AnyArray]) -> tuple[AnyJaxpr, list[AnyArray]]:
    """The program with its constants and literals as its first arguments, and their values."""
    constants = [x if isinstance(x, jax.Array) else np.array(x) for x in traced.consts]
    literals = [np.array(x.val, x.aval.dtype) for x in literals_of(traced.jaxpr)]  # type: ignore[attr-defined]

    def run(constants: list[Array], literals: list[Array], arguments: list[Array]) -> list[Array]:
        remaining = iter(literals)
        return replay(traced.jaxpr, constants + arguments, evaluate, lambda _: next(remaining))

    return jax.make_jaxpr(run)(constants, literals, examples), constants + literals


def _count(identity: Fingerprint) -> None:
    """Note a new program, and drop all compiled code once there are too many to keep in memory."""
    if identity not in _SEEN and len(_SEEN) >= _MOST_PROGRAMS:
        _SEEN.clear()
        forget_compiled()
    _SEEN.add(identity)


def is_built_in(cls: type) -> bool:
    """Whether a class is this package's own."""
    return cls.__module__.startswith("jaxcens.")


_ASSUMED: ContextVar[dict[Hashable, Fingerprint] | None] = ContextVar("looked", default=None)


@contextlib.contextmanager
def assuming_classes_unchanged() -> Iterator[None]:
    """Within one long call, a user's class is taken to keep the meaning that it first has."""
    token = _ASSUMED.set({})
    try:
        yield
    finally:
        _ASSUMED.reset(token)


def fingerprint_methods(
    example: Pytree,
    methods: Sequence[Callable[[Any], object]],
    check: Callable[[], None] = lambda: None,
) -> Fingerprint:
    """What the methods of a user's class compute now. A meaning that is new must pass ``check``.

    A class is part of the key of every program compiled for it, and cannot carry values as a
    function does. So when its meaning changes, the compiled programs are dropped.
    """
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(float)), example
    )

    def traced(method: Callable[[Any], object]) -> AnyJaxpr:
        try:
            return _trace(method, (shapes,))[0]
        except Exception:  # it raises again if it is ever needed
            return None

    leaves, structure = jax.tree.flatten(shapes)
    looked, kind = _ASSUMED.get(), (structure, *leaves)
    if looked is not None and kind in looked:
        return looked[kind]
    now = fingerprint([traced(method) for method in methods])
    known = _FINGERPRINTS.setdefault(type(example), {})
    case = str(structure), *leaves, jax.sharding.get_abstract_mesh()
    if known.get(case) != now:
        if case in known:
            forget_compiled()
            known.clear()
        check()
        known[case] = now
    if looked is not None:
        looked[kind] = now
    return now
