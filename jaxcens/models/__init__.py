"""Families from families: one file for each builder, and the mechanism that they share."""
