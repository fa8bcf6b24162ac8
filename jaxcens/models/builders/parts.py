"""Named parts with shared parameters: what competing causes, groups and mixtures have in common."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.checks import as_names
from jaxcens.core.fields import Range
from jaxcens.core.pytree import ranges_of
from jaxcens.core.types import Label
from jaxcens.data.rows import Rows
from jaxcens.lifetimes.base import Lifetime, template_of
from jaxcens.models.builders.whole_line import on_one_axis
from jaxcens.models.columns import causes_of
from jaxcens.models.levels import texts_of, word_of
from jaxcens.models.recipe import (
    TIME_SCALES,
    Family,
    Part,
    Recipe,
    StartFinder,
    Starts,
    Subgroup,
    Values,
    equal_length,
    recipe_of,
)

LANDMARKS = np.array([-14.0, -3.0, 1.0, 2.8])  # of log H, between which a part is smooth enough
_STARTS = 24


@dataclasses.dataclass(frozen=True)
class Parts(Recipe):
    """A parameter is named for its part, unless it is ``shared`` by all the parts that have it."""

    labels: tuple[str, ...]
    shared: tuple[str, ...]

    builder: ClassVar[str]
    noun: ClassVar[str]

    @classmethod
    def of(
        cls,
        named: Mapping[Label, Family] | None,
        more: Mapping[str, Family],
        shared: str | Iterable[str],
        *rest: object,
    ) -> Self:
        """Check a user's arguments."""
        if not isinstance(named, Mapping | None) or not (named or more):
            raise ValueError(f"{cls.builder} takes families by name, as in a=Weibull, b=Weibull")
        given = [*(named or {}).items(), *more.items()]
        families = on_one_axis([type(template_of(family)) for _, family in given])
        names = list(dict.fromkeys(name for family in families for name in ranges_of(family)))
        for name in as_names(shared):
            ranges = [ranges_of(x)[name] for x in families if name in ranges_of(x)]
            if len(ranges) < min(2, len(families)) or any(x is not ranges[0] for x in ranges):
                raise ValueError(
                    f"shared has {name!r}, but two parts must have that parameter, with one range. "
                    f"Theirs are {', '.join(names)}"
                )
        labels = texts_of([label for label, _ in given])
        return cls(families, labels, tuple(x for x in names if x in as_names(shared)), *rest)

    def settings(self) -> list[str]:
        """The arguments of its title, after the parts."""
        shared = self.shared[0] if len(self.shared) == 1 else self.shared
        return [f"shared={shared!r}"] * bool(shared)

    @property
    def title(self) -> str:
        parts = (f"{part.label}={part.family.__name__}" for part in self.parts)
        return f"{self.builder}({', '.join([*parts, *self.settings()])})"

    def prefix(self, label: str) -> str:
        """The start of the names of a part's own parameters."""
        word = word_of(label)
        return f"{self.noun}_{word}" if word[0].isdigit() else word

    @functools.cached_property
    def parts(self) -> list[Part]:
        return [
            Part(
                family,
                {
                    x: x if x in self.shared else f"{self.prefix(label)}_{x}"
                    for x in ranges_of(family)
                },
                label,
            )
            for label, family in zip(self.labels, self.families, strict=True)
        ]

    def declared(self) -> list[tuple[str, Range]]:
        every = [x for part in self.parts for x in part.place(ranges_of(part.family)).items()]
        common = [(name, dict(every)[name]) for name in self.shared]
        return common + [x for x in every if x[0] not in self.shared]

    def rebuilt(self, families: Sequence[Family]) -> Self:
        shared = tuple(x for x in self.shared if any(x in ranges_of(one) for one in families))
        return dataclasses.replace(self, families=tuple(families), shared=shared)

    def require_same_causes(self) -> Self:
        """Refuse parts of which only some would explain a cause."""
        if len({frozenset(causes_of(family)) for family in self.families}) > 1:
            raise ValueError(f"the parts of {self.title} must all have the same causes, or none")
        return self

    def breaks(self, life: Lifetime) -> list[Array]:
        """One part can take over from another all at once, so each has landmarks."""
        marks = [
            law.log_time(law.reachable(0.0) + jnp.asarray(LANDMARKS, float))
            for law in self.laws(lax.stop_gradient(life))
        ]
        return [*super().breaks(life), *jnp.concatenate(marks)]

    @property
    def has_one_peak(self) -> bool:
        """Parts that share a scale but not their shapes can each draw it their own way."""
        is_pulled = not TIME_SCALES.isdisjoint(self.shared) and len(self.declared()) > len(
            self.shared
        )
        return not is_pulled and super().has_one_peak

    @property
    def thresholds(self) -> tuple[str, ...]:
        each = [recipe.thresholds if (recipe := recipe_of(x)) else () for x in self.families]
        return tuple(name for name in self.shared if all(name in own for own in each))

    def subgroups(self, rows: Rows) -> list[Subgroup]:
        if self.is_unlabelled(rows):
            return []
        return [
            Subgroup(
                f"{self.noun} {part.label!r}",
                tuple(name for name in part.names.values() if name not in self.shared),
                any,
                view.failed.sum(),
            )
            for part, view in zip(self.parts, self.rows_by_part(rows), strict=True)
        ]

    def guessed(self, rows: Rows, responsibilities: Array) -> list[Rows]:
        """For unlabelled rows: the rows that each part would have, under these responsibilities."""
        raise NotImplementedError

    def starts(self, rows: Rows, held: Values, rough: StartFinder) -> Starts:
        """Start shared parameters from all the rows, and the rest from each part's own rows."""
        rows_by_part, known = self.rows_by_part(rows), dict(held)
        for part, view in zip(self.parts, rows_by_part, strict=True):
            if wanted := set(self.shared) & set(part.names) - set(known):
                pooled = rough(
                    part.family, view.weighted(rows.failed, rows.leaving), part.pick(known)
                )
                known |= {name: pooled[name] for name in wanted}

        def from_rows(rows_by_part: list[Rows], known: Values) -> Starts:
            found = dict(known)
            for part, view in zip(self.parts, rows_by_part, strict=True):
                # A part with no failures starts as if it had a small share of them all.
                spare = jnp.where(view.failed.any(), 0, 0.1 * rows.failed / rows.failed.sum())
                some = view.weighted(view.failed + spare, view.leaving + spare)
                found |= part.place(rough(part.family, some, part.pick(known)))
            return equal_length({**self.own_starts(rows_by_part), **found})

        def attempt(known: Values, window: Array | None, turn: Array) -> Starts:
            own = (
                rows_by_part
                if window is None
                else self.guessed(rows, _responsibilities(rows, window))
            )
            return {k: x[turn % len(x)] for k, x in from_rows(own, known).items()}

        if not self.is_unlabelled(rows) and all(jnp.size(x) == 1 for x in known.values()):
            return from_rows(rows_by_part, {name: jnp.reshape(x, ()) for name, x in known.items()})
        windows = (
            jnp.asarray(_windows(len(self.parts)), float) if self.is_unlabelled(rows) else None
        )
        each = equal_length({**known, "": jnp.zeros(1 if windows is None else _STARTS)})
        turns = jnp.arange(len(each.pop("")))
        windows = None if windows is None else windows[turns % _STARTS]
        return dict(jax.vmap(attempt)(each, windows, turns))

    def own_starts(self, rows_by_part: list[Rows]) -> Values:
        """Starts for parameters that belong to no part."""
        return {}


def _windows(count: int) -> np.ndarray:
    """[start, part]: the two ends of the run of the ordered failures that a part starts with.

    Half the starts cut the failures into runs, in every order. The rest give one part a short run
    and leave the others spread out, since a narrow part may lie within a wide one.
    """
    generator, half = np.random.default_rng(0), _STARTS // 2
    windows = np.zeros((_STARTS, count, 2))
    for i in range(half):
        sweeping = (i // 2 + 0.5) / (half // 2)  # one cut crosses the sample; others are random
        cuts = np.sort([sweeping, *generator.uniform(0.1, 0.9, count)][: count - 1])
        runs = np.c_[np.r_[0, cuts], np.r_[cuts, 1]]
        if i % 2 == 0:
            windows[i] = runs
        else:
            windows[i] = runs[generator.permutation(count)] if count > 2 else runs[::-1]
        windows[half + i] = np.c_[runs[:, 0] - 0.5, runs[:, 1] + 0.5] if count > 2 else (-1, 2)
        windows[half + i, i % count] = i / half - 0.08, i / half + 0.17
    return windows


def _responsibilities(rows: Rows, windows: Array) -> Array:
    """[part, row]: the share of a failure on each row that each part takes."""
    before = jnp.argsort(rows.log_times)
    places = (jnp.cumsum(rows.failed[before]) - rows.failed[before] / 2)[jnp.argsort(before)]
    places, (low, high) = places / rows.failed.sum(), windows.T[..., None]
    weights = ((places >= low) & (places <= high)) / (high - low) ** 2 + 1e-9
    return weights / weights.sum(0)
