"""The JAX settings under which spajax computes, whatever the caller has set."""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.sharding import Mesh

from .unstable import Tracer, is_transformed, setting

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

_device = contextvars.ContextVar[Any]("device", default=None)


class Finished:
    """Marks a result whose figures hold only in the precision in which it was computed."""


def is_float64() -> bool:
    return setting("jax_enable_x64")


def required_device() -> Any:
    """The device to which the arguments of the running call are committed, or None."""
    return _device.get()


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    with (
        # A GPU would round the factors of a product.
        jax.default_matmul_precision("highest"),
        # Formulas mix integers, real and complex numbers.
        jax.numpy_dtype_promotion("standard"),
        # NaN and infinity mark trials that failed, which a successful design has too.
        jax.debug_nans(False),
        jax.debug_infs(False),
        # Operation by operation, a design would take hours.
        jax.disable_jit(False),
        # Python reads the scalars that decide what runs next.
        jax.transfer_guard("allow"),
    ):
        yield


def in_own_settings(function: Function) -> Function:
    """For a function that JAX calls back later, such as a derivative rule."""
    return cast(Function, own_settings()(function))


def entry_point(function: Function) -> Function:
    """For a public function: `own_settings`, with the precision and device of its arguments."""
    # An instance has no fields yet while its constructor runs.
    skipped = int(function.__name__ == "__init__")

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        given = (*args[skipped:], *kwargs.values())
        x64 = _precision_of(given[0]) if given and not skipped else is_float64()
        with own_settings(), jax.enable_x64(x64), _placed_with(jax.tree.leaves(given)):
            return function(*args, **kwargs)

    return cast(Function, call)


def with_entry_points(kind: Class) -> Class:
    """Makes an `entry_point` of a class's constructor, summary, public methods and properties."""
    for name, member in list(vars(kind).items()):
        if name.startswith("_") and name not in ("__init__", "__repr__"):
            continue
        if isinstance(member, property):
            setattr(kind, name, property(entry_point(cast(Any, member.fget))))
        elif isinstance(member, classmethod | staticmethod):
            setattr(kind, name, type(member)(entry_point(member.__func__)))
        elif inspect.isfunction(member):
            setattr(kind, name, entry_point(member))
    return kind


def _precision_of(subject: Any) -> bool:
    """Whether to use float64. What was made in a `jax.enable_x64` block stays usable after it."""
    kinds = {leaf.dtype for leaf in jax.tree.leaves(subject) if isinstance(leaf, jax.Array)}
    if np.dtype("float64") in kinds:
        return True
    return is_float64() and not (isinstance(subject, Finished) and np.dtype("float32") in kinds)


@contextlib.contextmanager
def _placed_with(leaves: list[Any]) -> Iterator[None]:
    """A direct call runs on one device, or on the mesh that it is given, and not on `set_mesh`'s.

    Under a transformation, placement is JAX's to decide.
    """
    device, mesh = None, contextlib.nullcontext()
    if not is_transformed():
        device = required_device() or _committed_device(leaves)
        mesh = jax.set_mesh(cast(Any, None))
    token = _device.set(device)
    try:
        with mesh:
            yield
    finally:
        _device.reset(token)


def _committed_device(leaves: list[Any]) -> Any:
    """That of the first committed array, unless some argument spans several devices."""
    arrays = (own for own in leaves if isinstance(own, jax.Array) and not isinstance(own, Tracer))
    places = [array.devices() for array in arrays if array.committed]
    if any(len(place) > 1 for place in places) or any(isinstance(own, Mesh) for own in leaves):
        return None
    return next(iter(places[0])) if places else None
