"""How a fit ended, and what to do about it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxcens.core.checks import is_abstract
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree, ranges_of
from jaxcens.core.types import AnyArray, Tree
from jaxcens.fitting.model import Model
from jaxcens.numerics.minimize import Code

_ADVICE = {
    Code.CONVERGED: "converged",
    Code.STEP_LIMIT: "step limit: the optimiser stopped short of a maximum. Try other values in "
    "start, a higher max_steps, or the default optimizer.",
    Code.NO_FAILURES: "no failures: the data hold no failure, so no lifetime can be estimated.",
    Code.INVALID_INPUT: "invalid input: the log-likelihood is not finite at the start. Check the "
    "times, the counts and the values in fixed and start.",
}
_RUNAWAY_DRIFT = 1.5


def code_name(code: int | AnyArray) -> str:
    """The name of a status code."""
    return Code(int(code)).name.lower()


class Status(Pytree):
    """How a fit ended; under ``vmap``, one entry per lane.

    ``str`` gives the explanation, ``name`` a short label, and ``code`` an integer array that is 0
    on convergence. A status compares with codes and names, and a batch can be indexed.
    """

    code: Array
    _directions: Array
    _limits: tuple[tuple[str, float, float], ...] = static()

    @classmethod
    def of(cls, model: Model, code: Array, drift: Array) -> "Status":
        far = abs(drift) >= jnp.minimum(_RUNAWAY_DRIFT, abs(drift).max())
        directions = jnp.where(far & (code == Code.NO_MAXIMUM), jnp.sign(drift), 0)
        ranges = ranges_of(model.template)
        limits = tuple((name, ranges[name].low, ranges[name].high) for name in model.free)
        return cls(code, directions.astype(jnp.int32), limits)

    @property
    def name(self) -> str | list[Tree]:
        """converged, no_maximum, step_limit, no_failures or invalid_input."""
        return np.vectorize(code_name, otypes=[object])(np.asarray(self.code)).tolist()

    @property
    def runs_off(self) -> dict[str, float]:
        """For one fit with no maximum: the parameters that run off, and the limit of each."""
        moves = zip(self._limits, np.asarray(self._directions), strict=True)
        return {name: high if way > 0 else low for (name, low, high), way in moves if way}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return self.code.shape

    def __getitem__(self, index: Tree) -> "Status":
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index], self)

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.code, dtype)

    def __eq__(self, other: object) -> Tree:
        if isinstance(other, str):
            return self.code == Code.__members__.get(other.upper(), Code.RUNNING)
        return self.code == getattr(other, "code", other)

    def __ne__(self, other: object) -> Tree:
        return jnp.logical_not(self == other)

    def __repr__(self) -> str:
        if is_abstract(self):
            return "Status(traced)"
        if self.shape:
            names, counts = np.unique(self.name, return_counts=True)
            return ", ".join(f"{count} {name}" for name, count in zip(names, counts, strict=True))
        if int(self) != Code.NO_MAXIMUM:
            return _ADVICE[Code(int(self.code))]
        moves = " and ".join(f"{name} runs off to {end:g}" for name, end in self.runs_off.items())
        trend = f"keeps rising or stays level as {moves}" if moves else "is flat in some direction"
        return (
            f"no maximum: the likelihood {trend}. Try holding a parameter fixed, a family with "
            "fewer parameters, or data with more failures."
        )
