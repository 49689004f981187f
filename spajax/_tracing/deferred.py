"""The two operations behind `with_derivative`: values with a rule, and their tangents.

The second stands for the rule until it is lowered or transposed. JAX drops it before either if
nothing uses it, so an unused rule is never traced. The first is no `custom_jvp`, since a scan
under `grad` forgets those, and a second derivative would then be wrong with no word.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp

from .leaves import nonzero, picked, replaced
from .products import fused_products
from .programs import operations
from .settings import in_own_settings
from .unstable import (
    batch_first,
    define_primitive,
    is_transposed,
    jaxpr_as_fun,
    lower_as_selection,
    lower_by_platform,
    type_of,
    zero_tangent,
)

# From a point and a list of arrays, in which it is linear, to another such list.
Jvp = Callable[[Sequence[Any], Sequence[Any]], list[Any]]


class Jvps(NamedTuple):
    """The same map twice. Only `again` may be differentiated in the point."""

    first: Jvp
    again: Jvp

    def within(self, wrapper: Callable[..., list[Any]], *arguments: Any) -> "Jvps":
        return Jvps(*(functools.partial(wrapper, *arguments, jvp) for jvp in self))


# Gives the jvps for the tangents of some entries of the point.
Rules = Callable[[list[int]], Jvps]


class Layout(NamedTuple):
    """The operands are the values, the point, and for the second operation the tangents."""

    values: int
    point: int
    # So many entries of the point vary, and the rest are held.
    varying: int

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], ...]:
        first, second = self.values, self.values + self.point
        return list(operands[:first]), list(operands[first:second]), list(operands[second:])


def attach(values: list[Any], point: list[Any], varying: int, rules: Rules) -> list[Any]:
    layout = Layout(len(values), len(point), varying)
    return _attached.bind(*values, *point, rules=rules, layout=layout)


def _values(*operands: Any, layout: Layout, **_: Any) -> list[Any]:
    return layout.split(operands)[0]


def _differentiate(operands: Any, tangents: Any, *, rules: Rules, layout: Layout) -> Any:
    values = _attached.bind(*operands, rules=rules, layout=layout)
    changes = layout.split(tangents)[1][: layout.varying]
    if not (moving := nonzero(changes)):
        return values, [zero_tangent(value, of_primitive=True) for value in values]
    operands = (*operands, *picked(changes, moving))
    return values, _deferred.bind(*operands, jvps=rules(moving), layout=layout)


@in_own_settings
def _expand(*operands: Any, jvps: Jvps, layout: Layout, **_: Any) -> list[Any]:
    return jvps.first(*layout.split(operands)[1:])


@in_own_settings
def _differentiate_again(
    operands: Any, tangents: Any, *, jvps: Jvps, layout: Layout, **_: Any
) -> Any:
    operands, tangents = operands[layout.values :], tangents[layout.values :]
    moving = nonzero(tangents)
    jvp = jvps.again if any(k < layout.point for k in moving) else jvps.first

    def moved(*changed: Any) -> list[Any]:
        own = replaced(operands, moving, changed)
        return jvp(own[: layout.point], own[layout.point :])

    return jax.jvp(moved, tuple(picked(operands, moving)), tuple(picked(tangents, moving)))


@in_own_settings
def _transpose(cotangents: Any, *operands: Any, jvps: Jvps, layout: Layout, **_: Any) -> list[Any]:
    point, tangents = layout.split(operands)[1:]
    used = nonzero(cotangents)
    unknown = [k for k, tangent in enumerate(tangents) if is_transposed(tangent)]
    results: list[Any] = [None] * len(operands)
    if not used:
        return results
    kinds = [type_of(own) if k in unknown else jax.typeof(own) for k, own in enumerate(tangents)]

    def pull(jvp: Jvp, point: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        def linear(*changes: Any) -> list[Any]:
            zeros = [jnp.zeros(kind.shape, kind.dtype) for kind in kinds]
            return picked(jvp(point, replaced(zeros, unknown, changes)), used)

        return list(jax.linear_transpose(linear, *picked(kinds, unknown))(list(cotangents)))

    pulled = _bind_traced(jvps.within(pull), point, picked(cotangents, used))
    return replaced(results, [layout.values + layout.point + k for k in unknown], pulled)


def _bind_traced(jvps: Jvps, point: list[Any], linear: list[Any]) -> list[Any]:
    """For a rule that is surely used. It stays one operation, which knows its next derivative."""
    program = jax.make_jaxpr(jvps.first)(point, linear)
    jvps = jvps._replace(first=lambda point, linear: jaxpr_as_fun(program)(*point, *linear))
    values = [jnp.zeros(kind.shape, kind.dtype) for kind in cast(Any, program.out_avals)]
    layout = Layout(len(values), len(point), 0)
    # Not the program itself: JAX 0.12 rewrites those that it finds among the parameters.
    listed = {"operations": tuple(operations(program.jaxpr))}
    return _deferred.bind(*values, *point, *linear, jvps=jvps, layout=layout, **listed)


def _mapped(axes: Any, count: int, jvp: Jvp, point: Any, tangents: Any) -> list[Any]:
    return jax.vmap(jvp, in_axes=axes, axis_size=count)(list(point), list(tangents))


def _batch_values(operands: Any, axes: Any, count: int, *, rules: Rules, layout: Layout) -> Any:
    def of_batch(moving: list[int]) -> Jvps:
        return rules(moving).within(_mapped, (axes[0], picked(axes[0], moving)), count)

    return _attached.bind(*operands, rules=of_batch, layout=layout)


def _batch_tangents(
    operands: Any, axes: Any, count: int, *, jvps: Jvps, layout: Layout, **_: Any
) -> Any:
    return _deferred.bind(*operands, jvps=jvps.within(_mapped, axes, count), layout=layout)


def _batch(rule: Any, primitive: Any, axis: Any, operands: Any, axes: Any, **options: Any) -> Any:
    """JAX also asks for the rule where no operand is batched."""
    layout = options["layout"]
    if all(own is None for own in axes):
        return primitive.bind(*operands, **options), [None] * layout.values
    # Even a value that the batch shares may have a tangent for each member.
    pairs = zip(layout.split(operands)[0], axes, strict=False)
    values = [batch_first(*pair, axis.size) for pair in pairs]
    operands = [*values, *operands[layout.values :]]
    return rule(operands, layout.split(axes)[1:], axis.size, **options), [0] * layout.values


def _types(*operands: Any, **parameters: Any) -> tuple[list[Any], set[Any]]:
    return _values(*operands, **parameters), set()


_attached = define_primitive(
    "with_derivative",
    _values,
    _types,
    batch=functools.partial(_batch, _batch_values),
    jvp=_differentiate,
)
_deferred = define_primitive(
    "deferred_tangent",
    _expand,
    _types,
    batch=functools.partial(_batch, _batch_tangents),
    jvp=_differentiate_again,
    transpose=_transpose,
)
lower_as_selection(_attached, _values)
lower_by_platform(_deferred, _expand, fused_products(_expand))
