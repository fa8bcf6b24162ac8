"""Pytrees, checks, compiling, reports and spreading work: what every other layer stands on."""
