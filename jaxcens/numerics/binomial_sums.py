"""The distribution of a sum of binomial counts whose chances are themselves uncertain.

Given the chances, the sum's characteristic function is a product. Nearly all its mass lies in a
window of 16 standard deviations, and on that window a Fourier series of 32 terms inverts the
product, however large the counts are. The result is good to about 1e-10.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_TERMS = 32
_WINDOW = 16  # standard deviations


class BinomialSums(NamedTuple):
    """A mixture. With the chance ``weights[i]``, group g has Binomial(units[g], chances[i, g])."""

    units: np.ndarray
    chances: np.ndarray
    weights: np.ndarray

    def distribution_function(self) -> Callable[[int], float]:
        """The chance that the sum is at most k, as a function that is quick to call again."""
        p, units = self.chances, self.units
        width = np.maximum(_WINDOW / 2 * np.sqrt(p * (1 - p) @ units), _TERMS) // 1 * 2 + 1
        first = np.round(p @ units) - width // 2
        angles = 2 * np.pi * np.arange(1, _TERMS + 1) / width[:, None]
        sines, versines = np.sin(angles), 2 * np.sin(angles / 2) ** 2
        log_size, phase = np.zeros(angles.shape), -angles * first[:, None]
        for count, own in zip(units, p.T[..., None], strict=True):
            log_size += count / 2 * np.log1p(-2 * own * (1 - own) * versines)
            phase += count * np.arctan2(own * sines, 1 - own * versines)
        coefficients = np.exp(log_size + 1j * phase) / (versines + 1j * sines)

        def at_most(k: int) -> float:
            values = (k + 1 - first).clip(0, width)  # how many of the window are no more than k
            waves = (coefficients * (1 - np.exp(-1j * angles * values[:, None]))).real.sum(1)
            return float(np.clip(self.weights @ ((values + 2 * waves) / width), 0, 1))

        return at_most

    def bounds(self, below: float, above: float) -> tuple[int, int]:
        """The closest two counts with no more than these chances of a sum below and above them."""
        at_most, most = self.distribution_function(), int(self.units.sum())

        def least(is_enough: Callable[[float], bool]) -> int:
            low, high = -1, most
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (low, middle) if is_enough(at_most(middle)) else (middle, high)
            return high

        lower = least(lambda chance: chance > below) if below else 0
        return lower, least(lambda chance: chance >= 1 - above) if above else most
