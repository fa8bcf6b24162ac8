"""How a fit ended, and what to do about it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxcens.core.checks import is_abstract
from jaxcens.core.compiling import jit
from jaxcens.core.pytree import Pytree, ranges_of
from jaxcens.core.types import AnyArray, Json, Tree
from jaxcens.data.lifetest import LifeTest, has_cutoffs, has_late_entry
from jaxcens.data.rows import Rows
from jaxcens.fitting.diagnosis import ProfileDiagnosis, can_trace_profiles, diagnose
from jaxcens.fitting.model import Model
from jaxcens.fitting.multistart import best_at_zero
from jaxcens.models.recipe import Subgroup
from jaxcens.models.tree import free_thresholds, subgroups_needing_failures
from jaxcens.numerics.search.minimize import StatusCode

_ADVICE = {
    StatusCode.CONVERGED: "converged",
    StatusCode.NO_MAXIMUM: "no maximum: the likelihood keeps rising or stays level in some "
    "direction. Try holding a parameter fixed, or a family with fewer parameters.",
    StatusCode.STEP_LIMIT: "step limit: the optimiser stopped short of a maximum. Try other values "
    "in start, a higher max_steps, or the default optimizer.",
    StatusCode.NO_FAILURES: "no failures: the data hold no failure, so no lifetime can be "
    "estimated.",
    StatusCode.INVALID_INPUT: "invalid input: the log-likelihood is not finite at the start. Check "
    "the times, the counts and the values in fixed and start.",
}


def code_name(code: int | AnyArray) -> str:
    """The name of a status code."""
    return StatusCode(int(code)).name.lower()


class Status(Pytree):
    """How a fit ended; under ``vmap``, with an entry for each test.

    ``str`` gives the explanation, ``name`` a short label, and ``code`` an integer array that is 0
    on convergence. A status compares with codes and names, and a batch can be indexed.

    ``is_local``, ``highest``, ``limit`` and ``runs_off`` are for one fit. They and the explanation
    come from the likelihood's profiles, which are traced when they are first needed.
    """

    code: Array
    _model: Model
    _data: LifeTest
    _origin: Array  # the estimate, or else where the search began

    @functools.cached_property
    def _diagnosis(self) -> ProfileDiagnosis | None:
        """What the profiles show, if there is no maximum or there is something higher."""
        if self.shape or is_abstract(self):
            raise ValueError("this is for one finished fit: index a batch, as in status[0]")
        is_peak = int(self) == StatusCode.CONVERGED
        # Intervals can open a ridge, but they bring no second peak to a family that is not built.
        model = self._model
        is_truncated = has_late_entry(self._data) or has_cutoffs(self._data)
        is_plain = model.has_plain_data if model.reparameterization else not is_truncated
        is_only_peak = is_plain and model.limiting_families == {}
        is_wanted = int(self) == StatusCode.NO_MAXIMUM or (is_peak and not is_only_peak)
        # An unbounded likelihood is always higher somewhere.
        if is_wanted and not model.is_multimodal and can_trace_profiles(model, self._data):
            return diagnose(model, self._data, self._origin, is_peak)
        return None

    @property
    def name(self) -> str | list[Json]:
        """converged, no_maximum, step_limit, no_failures or invalid_input."""
        return np.vectorize(code_name, otypes=[object])(np.asarray(self.code)).tolist()

    @property
    def is_local(self) -> bool:
        """Whether the fit converged to a maximum that is beaten elsewhere."""
        return self._diagnosis is not None and int(self) == StatusCode.CONVERGED

    @property
    def highest(self) -> float | None:
        """The highest log-likelihood found, if it is not at the estimate."""
        return self._diagnosis.log_likelihood if self._diagnosis else None

    @property
    def limit(self) -> str | None:
        """The limiting family that has that log-likelihood, where it is known."""
        return self._diagnosis.limit if self._diagnosis else None

    @property
    def runs_off(self) -> dict[str, float]:
        """If there is no maximum: the parameters that run off, and the limit of each."""
        return dict(self._diagnosis.moves) if self._diagnosis and not self.is_local else {}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return self.code.shape

    def __getitem__(self, index: int | slice | np.ndarray) -> "Status":
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index], self)

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.code, dtype)

    def __eq__(self, other: object) -> Tree:
        if isinstance(other, str):
            return self.code == StatusCode.__members__.get(other.upper(), StatusCode.RUNNING)
        return self.code == getattr(other, "code", other)

    def __ne__(self, other: object) -> Tree:
        return jnp.logical_not(self == other)

    def __repr__(self) -> str:
        if is_abstract(self):
            return "Status(traced)"
        if self.shape:
            names, counts = np.unique(np.array(self.name), return_counts=True)
            return ", ".join(f"{count} {name}" for name, count in zip(names, counts, strict=True))
        objective = self._model.objective
        is_explained = (
            int(self) not in (StatusCode.CONVERGED, StatusCode.NO_FAILURES) or self.is_local
        )
        meaning = "the penalised one" if objective.is_likelihood else "minus what is minimised"
        note = f" The log-likelihood here is {meaning}." * bool(objective.users_functions)
        return self._explanation() + note * is_explained

    def _explanation(self) -> str:
        has_none = int(self) == StatusCode.NO_MAXIMUM
        if has_none and (reason := _known_reason(self._model, self._data, self._origin)):
            return f"no maximum: {reason}"
        if self._diagnosis is None:
            return _ADVICE[StatusCode(int(self))]
        return (_beaten if self.is_local else _no_maximum)(self._diagnosis)


@jit
def _subgroups(model: Model, data: LifeTest) -> list[Subgroup]:
    return subgroups_needing_failures(type(model.template), Rows.of(data), model.free)


@jit(static="i")
def _best_at_zero(model: Model, data: LifeTest, start: Array, i: int) -> Array:
    return best_at_zero(model, model.rows(data), start, i)


def _thresholds_at_zero(model: Model, data: LifeTest, start: Array) -> list[str]:
    assert model.reparameterization is not None
    with jax.core.eval_context():
        places = {
            name: model.free.index(name)
            for name in model.reparameterization.threshold_limits
            if ranges_of(model.template)[name].low == 0
        }
        return [k for k, i in places.items() if _best_at_zero(model, model.seen(data), start, i)]


def _known_reason(model: Model, data: LifeTest, start: Array) -> str | None:
    """Why a built family has no maximum, where its structure tells."""
    if not model.reparameterization or model.objective.users_functions:
        return None
    with jax.core.eval_context():
        subgroups = jax.device_get(_subgroups(model, model.seen(data)))
    if empty := list(
        dict.fromkeys(subgroup.label for subgroup in subgroups if not subgroup.failures > 0)
    ):
        return (
            f"{' and '.join(empty)} had no failure, so the likelihood keeps rising as that life "
            "grows longer. Leave it out, merge it with another, or hold its parameters fixed."
        )
    if names := _thresholds_at_zero(model, data, start):
        return (
            f"the best {' and '.join(names)} is at or below 0, where a threshold cannot be. "
            "The data show no guaranteed life: hold it fixed at 0, or fit the family with no "
            "threshold."
        )
    if free_thresholds(type(model.template), model.free):
        other = 'method="spacings", ' * model.objective.is_likelihood
        return (
            f"the search found no interior maximum of the {model.objective.name}, with the "
            f"threshold {'before' if model.axis.is_signed else 'between 0 and'} the first failure. "
            f"Try {other}a fixed threshold, or no threshold."
        )
    if model.is_multimodal:
        return (
            "from every start a part vanished, merged with another, or collapsed on a few "
            "failures. Try fewer parts, or a shared parameter."
        )
    return None


def _route(diagnosis: ProfileDiagnosis) -> str:
    moves = " and ".join(f"{name} runs off to {end:g}" for name, end in diagnosis.moves.items())
    return moves + (f", toward the {diagnosis.limit} family" if diagnosis.limit else "")


def _beaten(diagnosis: ProfileDiagnosis) -> str:
    opening, height = "converged, but only to a local maximum:", f"{diagnosis.log_likelihood:.6g}"
    if diagnosis.moves:
        return f"{opening} the log-likelihood reaches {height} in the limit as {_route(diagnosis)}."
    start = ", ".join(f"{name!r}: {value:.5g}" for name, value in diagnosis.params.items())
    return f"{opening} the log-likelihood is {height} elsewhere. Try start={{{start}}}."


def _no_maximum(diagnosis: ProfileDiagnosis) -> str:
    trend = "is flat in some direction, or rises to the edge of where the family can be computed"
    if diagnosis.moves:
        trend = f"keeps rising or stays level as {_route(diagnosis)}"
    return (
        f"no maximum: the likelihood {trend}. Try holding a parameter fixed, a family with fewer "
        "parameters, or data with more failures."
    )
