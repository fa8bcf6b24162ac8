"""Pytrees, input checks and printable results: what every other layer stands on."""
