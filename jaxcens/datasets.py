"""The data sets that ship with the package."""

from jaxcens.data.published import (
    aarset_devices,
    ball_bearings,
    insulating_fluid,
    motor_insulation,
    plasma_myeloma,
    shock_absorbers,
)

__all__ = [
    "aarset_devices",
    "ball_bearings",
    "insulating_fluid",
    "motor_insulation",
    "plasma_myeloma",
    "shock_absorbers",
]
