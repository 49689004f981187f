"""Gives a computed value the derivative of a rule, which is traced only if that is used."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .known import is_concrete, is_stepping

T = TypeVar("T")


def constant(tree: T) -> T:
    """`lax.stop_gradient`, which leaves static and known leaves as they are."""
    if is_stepping():
        return tree
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, Tracer) else leaf, tree
    )


def with_derivative(value: T, rule: Callable[[Any, Any], T], varying: Any, held: Any = None) -> T:
    """`value`, with the derivative of `rule(varying, held)` in `varying` alone.

    This is how a loop's result gets an implicit derivative. `rule` must not close over traced
    values. Second derivatives are right if `held` carries a derivative of its own.
    """
    if is_concrete(varying):
        return value
    arguments, structure = jax.tree.flatten((varying, held))
    count = len(jax.tree.leaves(varying))
    traced = [k for k, leaf in enumerate(arguments) if isinstance(leaf, Tracer)]
    known = _replaced(arguments, traced, [None] * len(traced))
    results, shape = jax.tree.flatten(value)
    real = [k for k, leaf in enumerate(results) if _is_inexact(leaf)]

    def push(moving: list[int], point: Sequence[Any], tangents: Sequence[Any]) -> list[Any]:
        leaves = _replaced(known, traced, point)

        def moved(*changed: Any) -> list[Any]:
            outputs = rule(*jax.tree.unflatten(structure, _replaced(leaves, moving, changed)))
            return _picked(jax.tree.leaves(outputs), real)

        with jax.default_matmul_precision("highest"):
            return jax.jvp(moved, tuple(_picked(leaves, moving)), tuple(tangents))[1]

    @jax.custom_jvp
    def attach(values: list[Any], point: list[Any]) -> list[Any]:
        return values

    def differentiate(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        values, point = primals
        changes = {
            k: tangent
            for k, tangent in zip(traced, tangents[1], strict=True)
            if k < count and not isinstance(tangent, SymbolicZero) and _is_inexact(tangent)
        }
        if not changes:
            return attach(*primals), zero_from_primal(values, symbolic_zeros=True)
        return attach(*primals), _deferred.bind(
            *values,
            *point,
            *changes.values(),
            push=functools.partial(push, list(changes)),
            layout=_Layout(len(values), len(point), tuple(map(traced.index, changes))),
        )

    attach.defjvp(differentiate, symbolic_zeros=True)
    attached = attach(_picked(results, real), _picked(arguments, traced))
    return jax.tree.unflatten(shape, _replaced(results, real, attached))


def _is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _picked(items: Sequence[Any], places: Sequence[int]) -> list[Any]:
    return [items[k] for k in places]


def _replaced(items: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    changes = dict(zip(places, others, strict=True))
    return [changes.get(k, item) for k, item in enumerate(items)]


# One operation that stands for `push(point, tangents)` until it is lowered or transposed. JAX drops
# it before either if nothing uses it. Its operands are the values, the point and the tangents.
_deferred = Primitive("deferred_tangent")
_deferred.multiple_results = True


class _Layout(NamedTuple):
    values: int
    point: int
    # The entry of the point that each tangent belongs to.
    moving: tuple[int, ...]

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], ...]:
        first, second = self.values, self.values + self.point
        return list(operands[:first]), list(operands[first:second]), list(operands[second:])


def _expand(*operands: Any, push: Callable[..., Any], layout: _Layout) -> list[Any]:
    return push(*layout.split(operands)[1:])


def _transpose(cotangents: Any, *operands: Any, push: Any, layout: _Layout) -> list[Any]:
    _, point, tangents = layout.split(operands)
    used = [k for k, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero]
    unknown = [k for k, tangent in enumerate(tangents) if ad.is_undefined_primal(tangent)]
    results: list[Any] = [None] * len(operands)
    if not used:
        return results
    shapes = [tangents[k].aval for k in unknown]
    others = [t if k in unknown else jnp.zeros_like(t) for k, t in enumerate(tangents)]
    pulled = jax.linear_transpose(
        lambda *changes: _picked(push(point, _replaced(others, unknown, changes)), used), *shapes
    )(_picked(cotangents, used))
    return _replaced(results, [layout.values + layout.point + k for k in unknown], pulled)


def _batch(operands: Any, axes: Any, *, push: Any, layout: _Layout) -> tuple[Any, Any]:
    pairs = list(zip(operands, axes, strict=True))
    count = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    value_axes, point_axes, tangent_axes = layout.split(axes)
    # JAX expects a value that the batch shares to have a shared tangent, unless a shared input
    # moves in many directions.
    fans_out = any(
        point_axes[k] is None and axis is not None
        for k, axis in zip(layout.moving, tangent_axes, strict=True)
    )
    out_axes = [0 if fans_out or axis is not None else None for axis in value_axes]
    mapped = jax.vmap(push, in_axes=(point_axes, tangent_axes), axis_size=count)

    def push_all(point: Sequence[Any], tangents: Sequence[Any]) -> list[Any]:
        results = zip(mapped(list(point), list(tangents)), out_axes, strict=True)
        return [result[0] if axis is None else result for result, axis in results]

    values = [
        value if out is None else batching.bdim_at_front(value, axis, count)
        for (value, axis), out in zip(pairs, out_axes, strict=False)
    ]
    return _deferred.bind(
        *values, *operands[layout.values :], push=push_all, layout=layout
    ), out_axes


def _second_order(operands: Any, tangents: Any, **parameters: Any) -> tuple[Any, Any]:
    moving = [k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    return jax.jvp(
        lambda *changed: _expand(*_replaced(operands, moving, changed), **parameters),
        tuple(_picked(operands, moving)),
        tuple(_picked(tangents, moving)),
    )


_deferred.def_impl(_expand)
_deferred.def_abstract_eval(lambda *kinds, push, layout: kinds[: layout.values])
mlir.register_lowering(_deferred, mlir.lower_fun(_expand))
ad.primitive_transposes[_deferred] = _transpose
ad.primitive_jvps[_deferred] = _second_order
batching.primitive_batchers[_deferred] = _batch
