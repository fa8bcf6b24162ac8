"""Which of a family's methods its author wrote, and which of those still hold in a subclass.

Such a method is a *hook*. A class that defines the distribution anew supersedes every ancestor that
had one, closed forms and all. The hooks of mixins and bases that define none still hold.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

from jaxcens.core.pytree import Value
from jaxcens.core.types import Tree

Member: TypeAlias = Value
"""A member of a family, as it is known to the modules that ``Lifetime`` itself is built on."""

Hook = Callable[..., Tree]
Limits = Mapping[str | type, Mapping[str, float]]
"""For each limiting family, or its name: the parameters that run off, and the end of each."""

IN_TIME = ("cumulative_hazard", "logsf", "sf", "logcdf", "cdf")
IN_LOG_TIME = "log_cumulative_hazard_at_log"
FORMULAS = (
    IN_LOG_TIME,
    "cumulative_hazard_at_log",
    "log_hazard_at_log",
    "log_time_at_log",
    "log_time_at",
    "likelihood_terms_at_log",
    "quick_likelihood_terms_at_log",
)
METHODS = (*IN_TIME, "hazard", "logpdf", "pdf", "ppf", "isf", "mean", "to_scipy")
ADVICE = ("starting_guess", "limiting_families", "built_recipe")
_ALL = (*METHODS, *FORMULAS, *ADVICE)


class Hooks(NamedTuple):
    """Hand-written methods by name. ``definer`` wrote the distribution, and ``family`` has it."""

    written: dict[str, Hook]
    definer: type | None
    family: type


def written_in(cls: type) -> dict[str, Hook]:
    """The hooks in a class's own body. A method that the package put there knows the original."""
    found = {name: getattr(x, "written", x) for name, x in vars(cls).items() if name in _ALL}
    usable = {name: x for name, x in found.items() if callable(x) or name in ADVICE}
    return {name: x for name, x in usable.items() if x is not None}


def _defines(cls: type) -> bool:
    return not written_in(cls).keys().isdisjoint((*IN_TIME, IN_LOG_TIME))


def hooks_of(cls: type, start: type | None = None, wanted: str | None = None) -> Hooks:
    """The hooks of a family, or those that ``super()`` reaches from ``start`` on.

    A formula cannot be built on a method that would be derived from that very formula. So while
    one runs, any ``wanted`` method that its class did not write is the next definer's.
    """
    line = list(cls.__mro__[cls.__mro__.index(start or cls) :])
    while True:
        definer = next(filter(_defines, line), None)
        if definer is None or (cls, definer) not in _running() or wanted in written_in(definer):
            break
        line = line[line.index(definer) + 1 :]
    holding = [
        base
        for base in line
        if (definer and issubclass(base, definer)) or not any(map(_defines, base.__mro__))
    ]
    written = {name: hook for base in holding[::-1] for name, hook in written_in(base).items()}
    return Hooks(written, definer, holding[0])


_local = threading.local()


def _running() -> list[tuple[type, type | None]]:
    return vars(_local).setdefault("running", [])


def is_running(cls: type) -> bool:
    """Whether this thread is inside one of the family's own methods."""
    return any(owner is cls for owner, _ in _running())


@contextlib.contextmanager
def running(cls: type, definer: type | None = None) -> Iterator[None]:
    """Mark that a hook of the family is running: one that defines it, if ``definer`` is given."""
    _running().append((cls, definer))
    try:
        yield
    finally:
        _running().pop()
