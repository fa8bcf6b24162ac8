"""From the words on a command line to families, lifetimes, plans and data."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax

import jaxcens as jc
from jaxcens.cli.options import COLUMN_OPTIONS, READING_OPTIONS
from jaxcens.core.checks import check_choice
from jaxcens.data.lifetest import in_unit
from jaxcens.data.preparing import on_axis
from jaxcens.data.published import DATASETS
from jaxcens.files.headers import plain_name
from jaxcens.lifetimes.families.catalog import FAMILIES, WHOLE_LINE_FAMILIES
from jaxcens.models.recipe import Family
from jaxcens.numerics.time_axes import Axis

T = TypeVar("T")
Settings = dict[str, Any]  # numbers, or text for the lists
_FAMILIES = FAMILIES | WHOLE_LINE_FAMILIES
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
    "inspections": jc.Inspections,
    "progressive-type1": jc.ProgressiveTypeI,
}
_LISTS = ("removals", "early", "late", "thresholds", "times", "shares")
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


def _build(kind: str, cls: type[T], given: Settings) -> T:
    signature = inspect.signature(functools.partial(cls.__init__, None))
    try:
        signature.bind(**given)
    except TypeError as error:
        wanted = " ".join(f"{name}=..." for name in signature.parameters)
        raise ValueError(f"{kind} {cls.__name__} takes {wanted}: {error}") from None
    return cls(**given)


def family(text: str) -> type[jc.Lifetime]:
    """A family to fit."""
    cls, given = _named("family", text, _FAMILIES)
    if given:
        raise ValueError("a family to fit takes no parameter values: hold them with --fix")
    return cls


def name_of(cls: type[jc.Lifetime]) -> str:
    """How the command line spells a family."""
    return next(name for name, known in _FAMILIES.items() if known is cls)


def family_and_values(text: str) -> tuple[type[jc.Lifetime], Settings]:
    """A family, with whichever of its parameters are given."""
    return _named("family", text, _FAMILIES)


def life(text: str, built: Callable[[Family], Family] = lambda base: base) -> jc.Lifetime:
    """A family, or one that is ``built`` from it, with its parameters."""
    base, given = _named("family", text, _FAMILIES)
    return _build("family", built(base), given)


def bounds(texts: Sequence[str]) -> dict[str, tuple[float, float]]:
    """The bounds of settings, from words such as "temp=130,220"."""
    found = {}
    for text in texts:
        try:
            name, low, high = re.split("[=,:]", text)
            found[name.strip()] = float(low), float(high)
        except ValueError:
            raise ValueError(f"--bounds takes a range, as in temp=130,220; got {text!r}") from None
    return found


def _deadlines(text: str) -> dict[int, float]:
    """From words such as "0:900,5:500". A time alone holds from the start."""
    try:
        pairs = [part.rpartition(":")[::2] for part in text.strip(",").split(",")]
        return {int(count or 0): float(time) for count, time in pairs}
    except ValueError:
        raise ValueError(
            f"until takes failures:time pairs with no spaces, as in until=0:900,5:500; got {text!r}"
        ) from None


def plan(text: str) -> jc.Plan:
    """A plan, or bare removals. Settings such as size and until wrap it in another."""
    if found := re.search(r"\b(masked|unobserved)\s*=\s*[^\s,;)]*", text):
        wrapper = jc.Masked if found[1] == "masked" else jc.Unobserved
        return wrapper(plan(text.replace(found[0], "").strip(" ,")), settings(found[0])[found[1]])
    if found := re.search(r"\buntil\s*=\s*(\S*)", text):
        rest, runs_on = re.subn(r"\brun[-_]on\b", "", text.replace(found[0], ""))
        return jc.Until(plan(rest.strip(" ,")), _deadlines(found[1]), bool(runs_on))
    if size := re.search(r"\bsize\s*=\s*[^\s,;)]*", text):
        rest = re.sub(r"^\s*first[-_ ]?failure[\s:]*", "", text.replace(size[0], ""), flags=re.I)
        inner = f"progressive {rest}" if re.match(r"\s*\w+\s*=", rest) else rest
        return jc.FirstFailure(plan(inner.strip(" ,")), settings(size[0])["size"])
    if plain_name(text).startswith("firstfailure"):
        raise ValueError(
            'plan first-failure takes size=, as in "first-failure removals=2*5 size=3"'
        )
    if not text.strip()[:1].isalpha():
        return jc.Progressive(text)
    return _build("plan", *_named("plan", text, _PLANS))


def held(fix: list[str] | None, truth: jc.Lifetime | None = None) -> Settings:
    """The values of ``--fix``. Given a true lifetime, a bare name is held at its true value."""
    values: Settings = {}
    for text in fix or ():
        values |= {text: truth.params.get(text)} if truth and "=" not in text else settings(text)
    return values


_FOR_FILES_ONLY = {"where", "failure", "since", "entry", "cutoff", "codes", "wide", "totals"}


def data(file: str, flags: Mapping[str, Any]) -> jc.LifeTest:
    """A file, or else a shipped data set, by those of a command's flags that are for reading."""
    named = ((name.removesuffix("_column"), value) for name, value in flags.items() if value)
    given = {name: value for name, value in named if name in READING_OPTIONS}
    return in_unit(_read(file, given), flags.get("unit"))


def _read(file: str, given: Mapping[str, Any]) -> jc.LifeTest:
    if file in DATASETS and not Path(file).is_file():
        if unmet := given.keys() & _FOR_FILES_ONLY:
            raise ValueError(f"--{min(unmet)} is for a file, and {file} is a shipped data set")
        return on_axis(DATASETS[file](), Axis("signed" in given))
    if not Path(file).exists():
        raise ValueError(f"{file} is neither a file nor a data set ({', '.join(DATASETS)})")

    def column(name: str) -> str | int:
        return int(name) if name.isdecimal() else name

    options: Settings = {k: column(x) if k in COLUMN_OPTIONS else x for k, x in given.items()}
    options |= {
        k: list(map(column, given[k])) for k in ("cause", "covariates", "ignore") if k in given
    }
    if "dates" in given:
        options["dates"] = given["dates"].replace(",", " ").split()
    if "totals" in given:
        check_choice("--totals", given["totals"].lower(), ("true", "false", "yes", "no"))
        options["totals"] = given["totals"].lower() in ("true", "yes")
    if "codes" in given:
        pairs = [text.partition("=") for text in given["codes"].split(",")]
        options["codes"] = {code.strip(): meaning.strip() for code, _, meaning in pairs}
    options["where"] = {}
    for text in given.get("where", ()):
        name, equals, value = text.partition("=")
        if not equals:
            raise ValueError(f"--where takes a column and a value, as in DegreesC=60, got {text!r}")
        options["where"].setdefault(column(name.strip()), []).append(value)
    return jc.read(file, **options)


def key(seed: int) -> jax.Array:
    """A random key."""
    return jax.random.key(seed)
