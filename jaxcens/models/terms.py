"""The terms of a regression: parsed from text, and never evaluated as code."""

import contextlib
import dataclasses
import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import is_traced
from jaxcens.core.types import AnyArray, Numbers
from jaxcens.data.covariates import Covariate, Covariates, path_of
from jaxcens.data.labels import Labels
from jaxcens.data.temperatures import INVERSE_BOLTZMANN, SCALES, unit_in
from jaxcens.models.levels import column_of, indicators, texts_of, word_of
from jaxcens.models.recipe import by_fields
from jaxcens.numerics.elementary import log

Formula: TypeAlias = str | Mapping[str, Callable[..., Numbers]] | Sequence["Formula"]
# Each transform, and the value that its covariate must be above.
_TRANSFORMS: dict[str, tuple[Callable[[Array], Array], float]] = {
    "": (lambda x: x, -np.inf),
    "log": (log, 0),
}
_CATEGORY = ("category", "categorical", "factor", "C")
_RULE = (
    "a term is a covariate, log(x), arrhenius(x) or category(x), and terms are joined by +. Put "
    "a name with other signs in `backticks`, and give any other term as a function, in a dict"
)


@dataclasses.dataclass(frozen=True)
class Term:
    """A covariate under one of the transforms."""

    name: str
    kind: str = ""

    __reduce__ = by_fields

    @property
    def reads(self) -> tuple[str, ...]:
        """The covariates that it may read."""
        return (self.name,)

    @property
    def text(self) -> str:
        """The term as a user would write it."""
        return f"{self.kind}({self.name})" if self.kind else self.name

    @property
    def words(self) -> list[str]:
        """What each of its coefficients is named for."""
        return [word_of(self.name)]

    @property
    def examples(self) -> list[object]:
        """Values for its covariates."""
        return [1.0, 50.0]

    @property
    def transform(self) -> tuple[Callable[[Array], Array], float]:
        """The function of the covariate, and the value that the covariate must be above."""
        return _TRANSFORMS[self.kind]

    def doubt(self, covariates: Covariates) -> str | None:
        """Why these concrete values may not be what the term takes them for."""
        return None

    def for_data(self, covariates: Covariates) -> "Term":
        """A bare covariate that holds labels is a category."""
        is_labels = isinstance(path_of(column_of(covariates, self.name)).levels, Labels)
        return Category(self.name).for_data(covariates) if is_labels and not self.kind else self

    def values(self, covariates: Covariates) -> list[Array]:
        """The term's value at some covariates, for each of its coefficients."""
        transform, least = self.transform
        value = _numbers(self.name, covariates)
        if not is_traced(value) and not np.all(np.asarray(value) > least):
            raise ValueError(
                f"the term {self.text} needs {self.name} above {least:g}, got "
                f"{np.asarray(value).min():g}"
            )
        return [transform(jnp.asarray(value, float))]


@dataclasses.dataclass(frozen=True)
class Arrhenius(Term):
    """The reciprocal of a temperature, scaled so that its coefficient is in electronvolts."""

    kind: str = "arrhenius"
    given_unit: str = ""

    @property
    def unit(self) -> str:
        """The one given, or else the one in the covariate's name, or else Celsius."""
        return self.given_unit or unit_in(self.name) or "C"

    @property
    def text(self) -> str:
        is_plain = self.unit == "C" and unit_in(self.name) in ("", "C")
        return f"arrhenius({self.name}{'' if is_plain else f', {self.unit}'})"

    @property
    def examples(self) -> list[object]:
        return [300.0, 350.0] if self.unit == "K" else [1.0, 50.0]

    @property
    def transform(self) -> tuple[Callable[[Array], Array], float]:
        degree, zero = SCALES[self.unit]
        return lambda x: INVERSE_BOLTZMANN / (degree * (x - zero)), zero

    def doubt(self, covariates: Covariates) -> str | None:
        named, values = unit_in(self.name), np.asarray(column_of(covariates, self.name))
        if self.given_unit and named not in ("", self.given_unit):
            return f"{self.name} is taken to be in {self.unit}, though its name says {named}"
        if self.given_unit or named or not np.all((values >= 250) & (values <= 700)):
            return None
        return (
            f"{self.name} is taken to be in Celsius, but all its values lie between 250 and 700: "
            f"write arrhenius({self.name}, K) if it is in kelvin, or put C or F there to be sure"
        )


def _numbers(name: str, covariates: Covariates) -> Covariate:
    value = column_of(covariates, name)
    if isinstance(value, Labels):
        raise ValueError(
            f"covariate {name} holds labels, where the family needs numbers. For a coefficient "
            f"for each, write category({name}, {', '.join(map(str, value.names[:3]))}, ...)"
        )
    return value


@dataclasses.dataclass(frozen=True)
class Category(Term):
    """A coefficient for each level but the first. If none are listed, a fit finds them."""

    kind: str = "category"
    levels: tuple[str, ...] = ()

    @property
    def text(self) -> str:
        return f"category({', '.join([self.name, *self.levels])})"

    @property
    def words(self) -> list[str]:
        return [f"{word_of(self.name)}_{word_of(level)}" for level in self.levels[1:]]

    @property
    def examples(self) -> list[object]:
        return list(self.levels)

    def for_data(self, covariates: Covariates) -> Self:
        """Labels keep the order in which they first appear, and numbers are sorted."""
        column = path_of(column_of(covariates, self.name)).levels
        if self.levels or (is_traced(column) and not isinstance(column, Labels)):
            return self
        found = column.names if isinstance(column, Labels) else np.unique(column).tolist()
        if len(found) < 2:
            raise ValueError(
                f"covariate {self.name} is constant, so its effect cannot be estimated"
            )
        return dataclasses.replace(self, levels=texts_of(found))

    def members(self, value: Covariate) -> list[AnyArray]:
        """Whether the value is each level."""
        if not self.levels:
            raise ValueError(
                f"only a fit to concrete data can find the levels of category({self.name}): list "
                f"them, as in category({self.name}, low, high)"
            )
        return indicators(f"covariate {self.name}", value, self.levels)

    def values(self, covariates: Covariates) -> list[Array]:
        members = self.members(column_of(covariates, self.name))
        blank = jnp.where(sum(members) > 0, 0.0, jnp.nan)
        return [blank + x for x in members[1:]]


class _Asked(dict[str, Array]):
    """Notes which covariates a function looks up."""

    def __missing__(self, name: str) -> Array:
        return self.setdefault(name, jnp.ones(()))


@dataclasses.dataclass(frozen=True)
class FunctionTerm(Term):
    """A user's function: of a mapping of covariates, or of those that its ``arguments`` name.

    If it has one argument and no covariate has that name, it takes the covariate of its own name.
    """

    function: Callable[..., Numbers] = abs
    arguments: tuple[str, ...] = ()
    takes_mapping: bool = False

    @classmethod
    def of(cls, name: str, function: Callable[..., Numbers]) -> Self:
        """Find out how it is to be called."""
        if not callable(function):
            raise ValueError(f"the term {name} must be a function, got {function!r}")
        with contextlib.suppress(Exception):  # it wants numbers, or will raise again when used
            function(asked := _Asked())
        if asked:
            return cls(name, "", function, tuple(asked), True)
        every = inspect.signature(function).parameters.values()
        needed = [x for x in every if x.default is x.empty and "VAR" not in x.kind.name]
        is_named = needed and needed[0].kind is not needed[0].POSITIONAL_ONLY
        return cls(name, "", function, tuple(x.name for x in needed) if is_named else (name,))

    @property
    def reads(self) -> tuple[str, ...]:
        is_open = len(self.arguments) == 1 and not self.takes_mapping
        return tuple(dict.fromkeys([*[self.name] * is_open, *self.arguments]))

    @property
    def text(self) -> str:
        return f"<{self.name}>"

    def for_data(self, covariates: Covariates) -> Self:
        return self

    def values(self, covariates: Covariates) -> list[Array]:
        names = self.arguments
        if len(self.reads) > len(names) and names[0] not in covariates and self.name in covariates:
            names = (self.name,)
        given = {name: jnp.asarray(_numbers(name, covariates), float) for name in names}
        value = self.function(given) if self.takes_mapping else self.function(*given.values())
        return [jnp.asarray(value, float)]


def parse(terms: Formula) -> tuple[Term, ...]:
    """Terms from text, from a mapping of functions, or from a list of both."""
    if isinstance(terms, Mapping):
        return tuple(FunctionTerm.of(str(name), function) for name, function in terms.items())
    if isinstance(terms, list | tuple):
        return tuple(term for some in terms for term in parse(some))
    if not isinstance(terms, str):
        raise ValueError(f"terms must be text, or a dict of functions, got {terms!r}")
    return tuple(_term(text) for text in _split(terms, "+") if text not in ("", "1"))


def _split(text: str, sign: str) -> Iterator[str]:
    """The pieces between signs that are outside brackets and backticks."""
    depth, is_quoted, start = 0, False, 0
    for i, letter in enumerate(text):
        is_quoted ^= letter == "`"
        depth += 0 if is_quoted else (letter == "(") - (letter == ")")
        if letter == sign and not (depth or is_quoted):
            yield text[start:i].strip()
            start = i + 1
    yield text[start:].strip()


def _name(text: str) -> str:
    """Words, and perhaps a unit in brackets after a space, as in a file's heading."""
    if not re.fullmatch(
        r"`[^`]+`|[^\W\d][\w .°%]*( [(\[][^()\[\]]*[)\]]|[(\[]°?[CKF][)\]])?|°[CKF]", text
    ):
        raise ValueError(f"cannot read the term {text!r}: {_RULE}")
    return text.strip("`")


def _term(text: str) -> Term:
    call = re.fullmatch(r"(\w+)\((.*)\)", text)
    if call and call[1] in _CATEGORY:
        name, *levels = _split(call[2], ",")
        found = texts_of([level.strip("`'\"") for level in levels])
        if len(found) == 1 or len(set(found)) < len(found):
            raise ValueError(
                f"the term {text!r} must list no levels, or two or more different ones"
            )
        return Category(_name(name), levels=found)
    if call and call[1] == "arrhenius":
        name, *rest = _split(call[2], ",")
        unit = unit_in(rest[0].strip("`'\"")) if len(rest) == 1 else ""
        if rest and not unit:
            raise ValueError(f"the term {text!r} may give one unit after its covariate: C, K or F")
        return Arrhenius(_name(name), given_unit=unit)
    if call and call[1] in _TRANSFORMS:
        return Term(_name(call[2].strip()), call[1])
    return Term(_name(text))
