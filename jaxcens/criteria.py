"""Criteria for choosing a plan. Lower is better."""

from jaxcens.design.criteria import A, Cost, D, IntervalMass, QuantileVariance, Time

__all__ = ["A", "Cost", "D", "IntervalMass", "QuantileVariance", "Time"]
