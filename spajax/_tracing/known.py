"""Whether values are known, or are being traced by jit, vmap or grad."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax

from .unstable import Tracer, eval_context, is_transformed


@dataclasses.dataclass
class Walk:
    """Python's run of a `staged` function on known values.

    A rehearsal runs it on zeros, only to learn which programs it will need.
    """

    is_rehearsal: bool = False
    # Starts the rehearsal; None once that has run.
    rehearse: Callable[[], Any] | None = None


_walk = contextvars.ContextVar[Walk | None]("walk", default=None)


def is_concrete(tree: Any) -> bool:
    return is_stepping() or not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_inside_jit() -> bool:
    """There, even an operation on constants is traced."""
    if is_stepping() or not is_transformed():
        return False
    return isinstance(jax.device_put(0), Tracer)


def is_stepping() -> bool:
    return _walk.get() is not None


def is_rehearsing() -> bool:
    return (walk := _walk.get()) is not None and walk.is_rehearsal


def rehearse() -> None:
    """At most once in a walk."""
    walk = _walk.get()
    if walk is not None and walk.rehearse is not None:
        start, walk.rehearse = walk.rehearse, None
        with walking(Walk(is_rehearsal=True)):
            start()


def at_once() -> contextlib.AbstractContextManager[Any]:
    """Computes with known values now, even inside a jit."""
    return eval_context()


@contextlib.contextmanager
def walking(walk: Walk | None) -> Iterator[None]:
    token = _walk.set(walk)
    try:
        yield
    finally:
        _walk.reset(token)
