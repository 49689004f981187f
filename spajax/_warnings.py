"""Warnings that point at the user's own line."""

import sys
import warnings

# A derivative rule runs many frames deep in JAX, so no fixed `stacklevel` would do.
_LIBRARIES = ("spajax", "jax", "equinox", "contextlib")


def warn(message: str) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
