"""A column of labels that can pass through compiled code."""

from collections.abc import Hashable, Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jaxcens.core.checks import is_traced
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree
from jaxcens.core.types import AnyArray, Tree


def _known(value: object) -> Hashable:
    """A label as plain Python, or None for any of the ways to write that it is missing."""
    if value is None or str(value) in ("nan", "<NA>", "NaT"):
        return None
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


class Labels(Pytree):
    """Positions among ``names``, with -1 for unknown. It reads as an array of the labels.

    >>> cause = Labels.of(["seal", None, "shaft", "seal"])
    >>> cause.names, cause.codes.tolist(), cause.tolist()
    (('seal', 'shaft'), [0, -1, 1, 0], ['seal', None, 'shaft', 'seal'])
    """

    codes: AnyArray
    names: tuple[Hashable, ...] = static()

    @classmethod
    def of(cls, values: object) -> Self:
        """The names are in order of first appearance."""
        if isinstance(values, cls):
            return values
        cells = np.asarray(values, object)
        labels = {cell: _known(cell) for cell in cells.flat}
        names = tuple(dict.fromkeys(x for x in labels.values() if x is not None))
        places = {name: i for i, name in enumerate(names)}
        codes = [places.get(labels[cell], -1) for cell in cells.flat]
        return cls(np.array(codes, np.int32).reshape(cells.shape), names)

    def only(self, rows: np.ndarray | bool) -> Self:
        """The labels of some concrete rows, with the rest unknown and no name left unused."""
        codes = np.where(rows, self.codes, -1)
        present = np.unique(codes[codes >= 0])
        places = np.full(len(self.names) + 1, -1, np.int32)
        places[present] = np.arange(len(present))
        return type(self)(places[codes], tuple(self.names[i] for i in present))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.codes.shape

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(np.array([*self.names, None], object)[np.asarray(self.codes)], dtype)

    def tolist(self) -> list[Hashable]:
        return np.asarray(self).tolist()

    def __len__(self) -> int:
        return len(self.codes)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(np.asarray(self))

    def __getitem__(self, index: Tree) -> Tree:
        if is_traced(self, index):
            return type(self)(jnp.asarray(self.codes)[index], self.names)
        return np.asarray(self)[index]

    def __eq__(self, other: object) -> Tree:
        if not is_traced(self, other):
            return np.asarray(self) == np.asarray(other, object)
        others = Labels.of(other)
        same = np.equal.outer(*(np.array([*x.names, None], object) for x in (self, others)))
        return jnp.asarray(same, bool)[self.codes, others.codes]

    def __ne__(self, other: object) -> Tree:
        return ~(self == other)

    def __repr__(self) -> str:
        return f"Labels({', '.join(map(str, self.names))})"
