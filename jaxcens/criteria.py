"""Criteria for choosing a plan. Lower is better. They add, and multiply by numbers."""

from jaxcens.design.criteria.interval_mass import IntervalMass
from jaxcens.design.criteria.precision import A, D, QuantileVariance
from jaxcens.design.criteria.simulated import MSE, BayesRisk, Simulated
from jaxcens.design.criteria.time_and_cost import Cost, Time

__all__ = [
    "MSE",
    "A",
    "BayesRisk",
    "Cost",
    "D",
    "IntervalMass",
    "QuantileVariance",
    "Simulated",
    "Time",
]
