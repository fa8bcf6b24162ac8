"""From the words on a command line to families, lifetimes, plans and data."""

import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import jax

import jaxcens as jc
from jaxcens.cli.options import COLUMN_OPTIONS
from jaxcens.data.published import DATASETS
from jaxcens.files.headers import plain_name
from jaxcens.lifetimes.families.catalog import FAMILIES

T = TypeVar("T")
Settings = dict[str, Any]  # numbers, or text for the lists
_PLANS: dict[str, type[jc.Plan]] = {
    "progressive": jc.Progressive,
    "type2": jc.TypeII,
    "complete": jc.Complete,
    "type1": jc.TypeI,
    "binomial": jc.BinomialRemovals,
    "uniform": jc.UniformRemovals,
    "adaptive": jc.Adaptive,
    "hybrid": jc.Hybrid,
    "flexible": jc.Flexible,
}
_LISTS = ("removals", "early", "late", "thresholds")
_SHORT = {"ew": "exponentiatedweibull", "burr": "burrxii", "exp": "exponential"}


def settings(text: str) -> Settings:
    """Pairs such as "n=20 removals=0*4, 10". Lists stay text; the rest become numbers."""
    before, *parts = re.split(r"([A-Za-z_]\w*)\s*=", text)
    if before.strip(" ,:("):
        raise ValueError(f"expected name=value, got {before.strip()!r}")
    pairs: Settings = {}
    for name, value in zip(parts[::2], parts[1::2], strict=True):
        value = value.strip(" ,;()")
        if name in pairs:
            raise ValueError(f"{name} is given twice")
        try:
            pairs[name] = (
                value if name in _LISTS else int(value) if value.isdecimal() else float(value)
            )
        except ValueError:
            raise ValueError(f"{name} must be a number, got {value!r}") from None
    return pairs


def _named(kind: str, text: str, choices: Mapping[str, type[T]]) -> tuple[type[T], Settings]:
    name, *rest = re.split(r"[\s:(,]+(?=\w+\s*=)", text, maxsplit=1)
    known = {plain_name(x): c for key, c in choices.items() for x in (key, c.__name__)}
    choice = known.get(_SHORT.get(plain_name(name), plain_name(name)))
    if choice is None:
        raise ValueError(f"unknown {kind} {name!r}: choose from {', '.join(choices)}")
    return choice, settings("".join(rest))


def _build(kind: str, text: str, choices: Mapping[str, type[T]]) -> T:
    cls, given = _named(kind, text, choices)
    signature = inspect.signature(cls)
    try:
        signature.bind(**given)
    except TypeError as error:
        wanted = " ".join(f"{name}=..." for name in signature.parameters)
        raise ValueError(f"{kind} {cls.__name__} takes {wanted}: {error}") from None
    return cls(**given)


def family(text: str) -> type[jc.Lifetime]:
    """A family to fit."""
    cls, given = _named("family", text, FAMILIES)
    if given:
        raise ValueError("a family to fit takes no parameter values: hold them with --fix")
    return cls


def name_of(cls: type[jc.Lifetime]) -> str:
    """How the command line spells a family."""
    return next(name for name, known in FAMILIES.items() if known is cls)


def life(text: str) -> jc.Lifetime:
    """A family with its parameters."""
    return _build("family", text, FAMILIES)


def plan(text: str) -> jc.Plan:
    """A plan, or bare removals."""
    return _build("plan", text, _PLANS) if text.strip()[:1].isalpha() else jc.Progressive(text)


def held(fix: list[str] | None, truth: jc.Lifetime | None = None) -> Settings:
    """The values of ``--fix``. Given a true lifetime, a bare name is held at its true value."""
    values: Settings = {}
    for text in fix or ():
        values |= {text: truth.params.get(text)} if truth and "=" not in text else settings(text)
    return values


def data(file: str, reading: Mapping[str, Any]) -> jc.LifeTest:
    """A file, or else a shipped data set."""
    if file in DATASETS and not Path(file).is_file():
        return DATASETS[file]()
    if not Path(file).exists():
        raise ValueError(f"{file} is neither a file nor a data set ({', '.join(DATASETS)})")

    def column(name: str) -> str | int:
        return int(name) if name.isdecimal() else name

    options: dict[str, Any] = {
        k: column(v) if k in COLUMN_OPTIONS else v for k, v in reading.items() if v
    }
    options["ignore"] = [column(name) for name in reading["ignore"] or ()]
    return jc.read(file, **options)


def key(seed: int) -> jax.Array:
    """A random key."""
    return jax.random.key(seed)
