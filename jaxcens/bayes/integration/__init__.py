"""Integrals over a posterior that has no closed form."""
