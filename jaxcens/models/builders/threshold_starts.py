"""Where the searches for a threshold start."""

import numpy as np

from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.models.recipe import Family

GAPS = np.geomspace(20, 1e-3, 12)  # before the first failure, in units of the failures' spread


def fewest_gaps(family: Family) -> np.ndarray:
    """Under a constant hazard the likelihood rises all the way to the first failure."""
    return GAPS[-1:] if family is Exponential else GAPS
