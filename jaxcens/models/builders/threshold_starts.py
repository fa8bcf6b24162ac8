"""Where the searches for a threshold start."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.rows import Rows
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.models.recipe import Family

GAPS = np.geomspace(20, 1e-3, 12)  # before the first failure, in units of the failures' spread


def fewest_gaps(family: Family) -> np.ndarray:
    """Under a constant hazard the likelihood rises all the way to the first failure."""
    return GAPS[-1:] if family is Exponential else GAPS


def rows_past(rows: Rows, log_ages: Array, is_past: Array) -> Rows:
    """The rows that are past a threshold, at their log ages from it, and taken as exact."""
    log_ages = jnp.where(is_past, log_ages, jnp.where(is_past, log_ages, jnp.inf).min())
    aged = rows._replace(log_times=log_ages, widths=None, log_entries=None, log_cutoffs=None)
    return aged.weighted(is_past * rows.failed, is_past * rows.leaving)
