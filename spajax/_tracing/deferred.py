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
from jax.custom_derivatives import zero_from_primal
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from .leaves import is_inexact, picked, replaced
from .options import work_of
from .settings import in_own_settings

# From a point and a list of arrays, in which it is linear, to another such list.
Push = Callable[[Sequence[Any], Sequence[Any]], list[Any]]


class Pushes(NamedTuple):
    """The same map twice. Only `again` may be differentiated in the point."""

    first: Push
    again: Push

    def within(self, wrapper: Callable[..., list[Any]], *arguments: Any) -> "Pushes":
        return Pushes(*(functools.partial(wrapper, *arguments, push) for push in self))


# Gives the pushes for the tangents of some entries of the point.
Rules = Callable[[list[int]], Pushes]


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


def _moving(tangents: Sequence[Any]) -> list[int]:
    return [
        k
        for k, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero) and is_inexact(tangent)
    ]


def _values(*operands: Any, layout: Layout, **_: Any) -> list[Any]:
    return layout.split(operands)[0]


def _differentiate(operands: Any, tangents: Any, *, rules: Rules, layout: Layout) -> Any:
    values = _attached.bind(*operands, rules=rules, layout=layout)
    changes = layout.split(tangents)[1][: layout.varying]
    if not (moving := _moving(changes)):
        return values, [ad.Zero(zero_from_primal(value, True).aval) for value in values]
    operands = (*operands, *picked(changes, moving))
    return values, _deferred.bind(*operands, pushes=rules(moving), layout=layout)


@in_own_settings
def _expand(*operands: Any, pushes: Pushes, layout: Layout, **_: Any) -> list[Any]:
    return pushes.first(*layout.split(operands)[1:])


@in_own_settings
def _differentiate_again(
    operands: Any, tangents: Any, *, pushes: Pushes, layout: Layout, **_: Any
) -> Any:
    operands, tangents = operands[layout.values :], tangents[layout.values :]
    moving = _moving(tangents)
    push = pushes.again if any(k < layout.point for k in moving) else pushes.first

    def moved(*changed: Any) -> list[Any]:
        own = replaced(operands, moving, changed)
        return push(own[: layout.point], own[layout.point :])

    return jax.jvp(moved, tuple(picked(operands, moving)), tuple(picked(tangents, moving)))


@in_own_settings
def _transpose(
    cotangents: Any, *operands: Any, pushes: Pushes, layout: Layout, **_: Any
) -> list[Any]:
    point, tangents = layout.split(operands)[1:]
    used = _moving(cotangents)
    unknown = [k for k, tangent in enumerate(tangents) if ad.is_undefined_primal(tangent)]
    results: list[Any] = [None] * len(operands)
    if not used:
        return results
    kinds = [own.aval if k in unknown else jax.typeof(own) for k, own in enumerate(tangents)]

    def pull(push: Push, point: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        def linear(*changes: Any) -> list[Any]:
            zeros = [jnp.zeros(kind.shape, kind.dtype) for kind in kinds]
            return picked(push(point, replaced(zeros, unknown, changes)), used)

        return list(jax.linear_transpose(linear, *picked(kinds, unknown))(list(cotangents)))

    pulled = _bind_traced(pushes.within(pull), point, picked(cotangents, used))
    return replaced(results, [layout.values + layout.point + k for k in unknown], pulled)


def _bind_traced(pushes: Pushes, point: list[Any], linear: list[Any]) -> list[Any]:
    """For a rule that is surely used. It stays one operation, which knows its next derivative."""
    program = jax.make_jaxpr(pushes.first)(point, linear)
    pushes = pushes._replace(first=lambda point, linear: jaxpr_as_fun(program)(*point, *linear))
    values = [jnp.zeros(kind.shape, kind.dtype) for kind in cast(Any, program.out_avals)]
    layout = Layout(len(values), len(point), 0)
    # Not the program itself: JAX 0.12 rewrites those that it finds among the parameters.
    work = tuple(work_of(program.jaxpr))
    return _deferred.bind(*values, *point, *linear, pushes=pushes, layout=layout, work=work)


def _mapped(axes: Any, count: int, push: Push, point: Any, tangents: Any) -> list[Any]:
    return jax.vmap(push, in_axes=axes, axis_size=count)(list(point), list(tangents))


def _batch_values(operands: Any, axes: Any, count: int, *, rules: Rules, layout: Layout) -> Any:
    def of_batch(moving: list[int]) -> Pushes:
        return rules(moving).within(_mapped, (axes[0], picked(axes[0], moving)), count)

    return _attached.bind(*operands, rules=of_batch, layout=layout)


def _batch_tangents(
    operands: Any, axes: Any, count: int, *, pushes: Pushes, layout: Layout, **_: Any
) -> Any:
    return _deferred.bind(*operands, pushes=pushes.within(_mapped, axes, count), layout=layout)


def _batch(
    primitive: Primitive, rule: Any, axis: Any, operands: Any, axes: Any, **options: Any
) -> Any:
    """JAX also asks for the rule where no operand is batched."""
    layout = options["layout"]
    if all(own is None for own in axes):
        return primitive.bind(*operands, **options), [None] * layout.values
    # Even a value that the batch shares may have a tangent for each member.
    pairs = zip(layout.split(operands)[0], axes, strict=False)
    values = [batching.bdim_at_front(*pair, axis.size) for pair in pairs]
    operands = [*values, *operands[layout.values :]]
    return rule(operands, layout.split(axes)[1:], axis.size, **options), [0] * layout.values


def _primitive(name: str, compute: Callable[..., Any], jvp: Any, batch: Any) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(compute)
    primitive.def_abstract_eval(_values)
    ad.primitive_jvps[primitive] = jvp
    batching.fancy_primitive_batchers[primitive] = functools.partial(_batch, primitive, batch)
    return primitive


_attached = _primitive("with_derivative", _values, _differentiate, _batch_values)
_deferred = _primitive("deferred_tangent", _expand, _differentiate_again, _batch_tangents)
mlir.register_lowering(_attached, lambda _, *operands, **options: _values(*operands, **options))
mlir.register_lowering(_deferred, mlir.lower_fun(_expand))
ad.primitive_transposes[_deferred] = _transpose
