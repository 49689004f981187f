"""Computations on constants, which each platform compiles in the form that suits it.

Under vmap a CPU may take a batch in pieces. A GPU takes it whole, and gets `fused_products`. The
choice is made when the program is lowered, so it follows the platform of the computation whatever
the default backend is. Until then JAX sees one operation, which grad and vmap need not look into.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from .known import is_inside_jit
from .leaves import nonzero, picked, replaced, split_traced
from .products import fused_products
from .settings import in_own_settings
from .unstable import (
    Traced,
    batch_first,
    define_primitive,
    lower_by_platform,
    trace,
)

T = TypeVar("T")


def by_platform(function: Callable[..., T], *arguments: Any, most: int | None = None) -> T:
    """`function(*arguments)`. Under vmap, a CPU takes at `most` members at a time."""
    # Outside jit, the function's own programs are compiled once and kept.
    if not is_inside_jit():
        return function(*arguments)
    arrays, rebuild = split_traced(arguments)
    traced, operands, results = trace(lambda *own: function(*rebuild(own)), arrays)
    return jax.tree.unflatten(results, _call.bind(*operands, function=traced, most=most, axes=()))


class _Axis(NamedTuple):
    """Of one vmap. The outermost comes first, among the axes and in each operand that has it."""

    size: int
    operands: tuple[int, ...]


def _whole(*operands: Any, function: Traced, axes: Sequence[_Axis], **_: Any) -> list[Any]:
    if not axes:
        return function(*operands)
    inner = functools.partial(_whole, function=function, axes=axes[1:])
    mapped = tuple(0 if k in axes[0].operands else None for k in range(len(operands)))
    return jax.vmap(inner, mapped)(*operands)


def _in_pieces(
    *operands: Any, function: Traced, axes: Sequence[_Axis], most: int | None, devices: int
) -> list[Any]:
    sizes = tuple(axis.size for axis in axes)
    count = math.prod(sizes)
    if most is None or count <= most:
        return _whole(*operands, function=function, axes=axes)
    # Each device keeps its own members, so that a sharded batch stays sharded.
    shards = devices if sizes[0] % devices == 0 else 1
    own = count // shards
    pieces = -(-own // most)
    size = -(-own // pieces)
    mapped = tuple(sorted({k for axis in axes for k in axis.operands}))
    piece_axes = [_Axis(length, mapped) for length in (shards, size) if length > 1]

    def cut(k: int) -> Any:
        shared = [place for place, axis in enumerate(axes) if k not in axis.operands]
        stack = jnp.expand_dims(operands[k], shared)
        shape = stack.shape[len(axes) :]
        stack = jnp.broadcast_to(stack, sizes + shape).reshape(shards, own, *shape)
        stack = jnp.concatenate([stack, stack[:, : size * pieces - own]], axis=1)
        stack = stack.reshape(shards, pieces, size, *shape).swapaxes(0, 1)
        return stack.reshape(pieces, *(axis.size for axis in piece_axes), *shape)

    def of_piece(piece: list[Any]) -> list[Any]:
        return _whole(*replaced(operands, mapped, piece), function=function, axes=piece_axes)

    def joined(stack: Any) -> Any:
        shape = stack.shape[1 + len(piece_axes) :]
        stack = stack.reshape(pieces, shards, size, *shape).swapaxes(0, 1)
        return stack.reshape(shards, pieces * size, *shape)[:, :own].reshape(sizes + shape)

    return [joined(stack) for stack in jax.lax.map(of_piece, [cut(k) for k in mapped])]


def _types(*_: Any, function: Traced, axes: Sequence[_Axis], **__: Any) -> Any:
    return function.types(tuple(axis.size for axis in axes))


def _batch(primitive: Any, axis: Any, operands: Any, places: Any, *, axes: Any, **own: Any) -> Any:
    mapped = tuple(k for k, place in enumerate(places) if place is not None)
    if mapped:
        stacks = zip(picked(operands, mapped), picked(places, mapped), strict=True)
        operands = replaced(operands, mapped, [batch_first(*pair, axis.size) for pair in stacks])
        axes = (_Axis(axis.size, mapped), *axes)
    results = primitive.bind(*operands, axes=axes, **own)
    return results, [0 if mapped else None] * len(results)


@in_own_settings
def _differentiate(operands: Any, tangents: Any, **parameters: Any) -> Any:
    """As the plain function, for a `custom_jvp` around it that JAX has dropped."""
    moving = nonzero(tangents)

    def moved(*changed: Any) -> list[Any]:
        return _whole(*replaced(operands, moving, changed), **parameters)

    return jax.jvp(moved, tuple(picked(operands, moving)), tuple(picked(tangents, moving)))


def _run(*operands: Any, **parameters: Any) -> list[Any]:
    return jax.jit(functools.partial(_call.bind, **parameters))(*operands)


_call = define_primitive("by_platform", _run, _types, batch=_batch, jvp=_differentiate)
lower_by_platform(_call, in_own_settings(_in_pieces), in_own_settings(fused_products(_whole)))
