"""Simulate, fit and design progressively censored life tests in JAX.

The public names are listed in ``__init__.pyi``. Each loads on first use, so that the command line
can answer ``--help`` without importing JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
