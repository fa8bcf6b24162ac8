"""Searches: for roots, minima and ridges, one at a time or many at once."""
