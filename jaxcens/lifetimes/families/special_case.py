"""Families that are another family with something held fixed."""

from typing import Any

from jax import Array

from jaxcens.lifetimes.base import Lifetime


class SpecialCase(Lifetime):
    """A family that borrows the formulas of a more general one."""

    def _general(self) -> Lifetime:
        raise NotImplementedError

    def _cumulative(self, x: Array) -> Array:
        return self._general()._cumulative(x)

    def _log_cumulative(self, x: Array) -> Array:
        return self._general()._log_cumulative(x)

    def _log_hazard(self, x: Array) -> Array:
        return self._general()._log_hazard(x)

    def _log_time(self, log_clock: Array) -> Array:
        return self._general()._log_time(log_clock)

    def _sampled_log_time(self, clock: Array) -> Array:
        return self._general()._sampled_log_time(clock)

    def _mean(self) -> Array:
        return self._general()._mean()

    def to_scipy(self) -> Any:
        return self._general().to_scipy()
