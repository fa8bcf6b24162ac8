"""Reading traced programs: replaying their equations, and telling two programs apart."""

import contextlib
import dataclasses
import functools
import hashlib
import re
import types
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params, primitives

from jaxcens.core.checks import T
from jaxcens.core.types import Tree

AnyJaxpr: TypeAlias = Any
"""A jaxpr, with or without its constants: JAX's releases differ on whether those are two types."""

_CUSTOM_RULES = primitives.custom_jvp_call_p, primitives.custom_vjp_call_p
CALLS_BACK = "+callbacks"
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def parts_of(program: AnyJaxpr) -> tuple[AnyJaxpr, Sequence[Array]]:
    """The equations of a program, and the constants that go with them."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def evaluate(equation: JaxprEqn, operands: Sequence[object]) -> list[Array]:
    """Run one equation, as ``jax.core.eval_jaxpr`` does."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def replay(
    jaxpr: Jaxpr,
    inputs: Sequence[T],
    apply: Callable[[JaxprEqn, list[T]], list[T]],
    literal: Callable[[Literal], T],
) -> list[T]:
    """Run each equation by ``apply``, on constants and arguments. ``literal`` reads literals."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[T]:
        return [literal(atom) if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def literals_of(jaxpr: Jaxpr) -> list[Literal]:
    """The numbers written into a program, in the order in which ``replay`` reads them."""
    atoms = [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]
    return [atom for atom in atoms if isinstance(atom, Literal)]


def inputs_read(jaxpr: Jaxpr) -> list[bool]:
    """For each of a program's arguments, whether any step or result takes it."""
    used = {id(x) for x in (*jaxpr.outvars, *(x for step in jaxpr.eqns for x in step.invars))}
    return [id(x) in used for x in jaxpr.invars]


def programs_in(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The programs that an equation calls.

    From JAX 0.12.2, an operation such as ``custom_root`` keeps them in an object of its own.
    """
    yield from jaxprs_in_params(equation.params)
    for setting in equation.params.values():
        if isinstance(own := getattr(setting, "params", None), dict):
            yield from jaxprs_in_params(own)


def equations_in(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, those of the programs that it calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in programs_in(equation):
            yield from equations_in(inner)


class Fingerprint(NamedTuple):
    """Equal fingerprints mean the same computation.

    ``digest`` is the same in any process. ``objects`` are what no text can stand for: callbacks.
    """

    digest: str
    objects: tuple[Hashable, ...]

    @property
    def text(self) -> str:
        """The digest, marked if there are callbacks, whose effect it cannot vouch for."""
        return self.digest + CALLS_BACK * any(isinstance(x, Identity) for x in self.objects)


_KNOWN: weakref.WeakKeyDictionary[AnyJaxpr, Fingerprint] = weakref.WeakKeyDictionary()


def fingerprint(*values: object, rules: bool = True) -> Fingerprint:
    """The fingerprint of programs, arrays and settings, or of sequences of them."""
    reader = _Hasher(rules)
    reader.add(values)
    return Fingerprint(reader.hash.hexdigest(), tuple(reader.objects))


class Identity:
    """An object that is known only by its identity, even if it cannot be hashed."""

    def __init__(self, value: Tree) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def _callback_parts(value: Tree, seen: set[int]) -> object:
    """What a Python callback is made of, so that a new lambda from the same line is no change.

    Its globals and any mutable objects count by identity: it reads them afresh whenever it runs.
    """
    if isinstance(value, jax.core.Tracer):  # which it may hold, but cannot use
        return str(value.aval)
    if isinstance(
        value, int | float | str | np.generic | jax.Array | jax.tree_util.PyTreeDef | None
    ):
        return value
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value
    if id(value) in seen:
        return "again"
    parts: list[object]
    if isinstance(value, types.FunctionType):
        parts = [Identity(value.__code__), Identity(value.__globals__), value.__defaults__]
        parts.append(tuple((value.__kwdefaults__ or {}).items()))
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # a variable that is not set yet
                parts.append(cell.cell_contents)
    elif isinstance(value, types.MethodType):
        parts = [value.__func__, value.__self__]
    elif isinstance(value, functools.partial):
        parts = [value.func, value.args, *value.keywords.items()]
    elif getattr(getattr(type(value), "__dataclass_params__", None), "frozen", False):
        parts = [type(value), *(getattr(value, x.name) for x in dataclasses.fields(value))]
    elif isinstance(value, tuple):
        parts = list(value)
    else:
        return value if isinstance(value, Identity) else Identity(value)
    return [_callback_parts(part, seen | {id(value)}) for part in parts]


class _Hasher:
    """Gathers a fingerprint. With ``rules``, it also reads the derivatives that users define."""

    def __init__(self, rules: bool) -> None:
        self.hash, self.rules = hashlib.sha256(), rules
        self.objects: list[Hashable] = []

    def write(self, *words: object) -> None:
        self.hash.update(repr(words).encode())

    def add(self, value: Tree) -> None:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            known = _KNOWN.get(value) or self.of_program(value)
            self.write(known.digest)
            self.objects += known.objects
        elif isinstance(value, tuple | list):
            self.write(len(value))
            for item in value:
                self.add(item)
        elif isinstance(value, Identity):
            self.objects.append(value)
        elif isinstance(value, jax.core.Tracer):
            self.objects.append(id(value))
        elif hasattr(value, "__array__") and not isinstance(value, type):
            is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
            with jax.ensure_compile_time_eval():
                array = np.asarray(jax.random.key_data(value) if is_key else value)
            self.write(array.shape, str(array.dtype))
            self.hash.update(array.tobytes())
        else:
            text, addresses = _ADDRESS.subn("", repr(value))
            self.write(text)
            is_no_mesh = isinstance(value, jax.sharding.Mesh) and value.empty
            if addresses or (callable(value) and not is_no_mesh):
                self.objects.append(value if isinstance(value, Hashable) else object())

    def of_program(self, program: AnyJaxpr) -> Fingerprint:
        jaxpr, constants = parts_of(program)
        numbers: dict[object, int] = {}

        def named(atoms: Sequence[Any]) -> list[object]:
            return [
                (
                    str(x.aval),
                    x.val if isinstance(x, Literal) else numbers.setdefault(x, len(numbers)),
                )
                for x in atoms
            ]

        lines = [constants, named([*jaxpr.constvars, *jaxpr.invars])]
        for step in jaxpr.eqns:
            atoms = named(step.invars), named(step.outvars)
            lines.append([step.primitive.name, *atoms, *self.settings_of(step)])
        found = fingerprint(lines, named(jaxpr.outvars), rules=self.rules)
        if self.rules:
            _KNOWN[program] = found
        return found

    def settings_of(self, step: JaxprEqn) -> Sequence[object]:
        if step.primitive not in _CUSTOM_RULES:
            settings = {name: x for name, x in step.params.items() if name != "name"}
            if "callback" in settings:
                settings["callback"] = _callback_parts(settings["callback"], set())
            return sorted(settings.items())
        # A rule is a new Python object at each tracing, so it is known by what it computes.
        programs: list[AnyJaxpr] = [
            x for x in step.params.values() if isinstance(x, ClosedJaxpr | Jaxpr)
        ]
        if self.rules and step.primitive is primitives.custom_jvp_call_p:
            programs.append(fingerprint(_derivative(step), rules=False).digest)
        return programs


def _derivative(step: JaxprEqn) -> AnyJaxpr:
    """The program of an equation's custom derivative, or None if it has none in all its floats."""
    shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in step.invars]  # type: ignore[attr-defined]

    def slope(*operands: Array) -> tuple[list[Array], list[Array]]:
        def moved(by: Array) -> list[Array]:
            inexact = (jnp.issubdtype(x.dtype, jnp.inexact) for x in operands)
            return evaluate(
                step, [x + by if y else x for x, y in zip(operands, inexact, strict=True)]
            )

        return jax.jvp(moved, (0.0,), (1.0,))

    try:
        return jax.make_jaxpr(slope)(*shapes)
    except Exception:  # a faulty rule raises again where it is needed
        return None
