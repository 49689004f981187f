"""Every use of the interfaces that JAX may change from one release to the next."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray, eval_jaxpr
from jax.core import Tracer as Tracer
from jax.core import eval_context as eval_context
from jax.custom_batching import custom_vmap as custom_vmap
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache
from jax.extend.core import Primitive, get_opaque_trace_state, jaxprs_in_params
from jax.extend.core import jaxpr_as_fun as jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.lax.linalg import EigImplementation

with eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_transformed() -> bool:
    """Whether this runs under jit, vmap, grad or the like."""
    return get_opaque_trace_state() != _UNTRANSFORMED


def setting(name: str) -> Any:
    return getattr(jax.config, name)


def type_of(value: Any) -> Any:
    """The shape and dtype of a JAX array, a tracer or an operand to transpose; otherwise None."""
    return getattr(value, "aval", None)


def is_zero(tangent: Any) -> bool:
    """Whether JAX knows that without its value."""
    return isinstance(tangent, ad.Zero | SymbolicZero)


def zero_tangent(value: Any, *, of_primitive: bool = False) -> Any:
    zero = zero_from_primal(value, True)
    return ad.Zero(zero.aval) if of_primitive else zero


def is_transposed(operand: Any) -> bool:
    return ad.is_undefined_primal(operand)


def batch_first(value: Any, axis: int | None, size: int) -> Any:
    return batching.bdim_at_front(value, axis, size)


def define_primitive(
    name: str,
    run: Callable[..., Any],
    types: Any,
    *,
    batch: Any,
    jvp: Any,
    transpose: Any = None,
) -> Any:
    """An operation with several results. `types` gives theirs, and its side effects."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(run)
    primitive.def_effectful_abstract_eval(types)
    batching.fancy_primitive_batchers[primitive] = functools.partial(batch, primitive)
    ad.primitive_jvps[primitive] = jvp
    if transpose is not None:
        ad.primitive_transposes[primitive] = transpose
    return primitive


def lower_as_selection(primitive: Any, select: Callable[..., Any]) -> None:
    """For an operation that only passes some of its operands on."""
    mlir.register_lowering(primitive, lambda _, *operands, **own: select(*operands, **own))


def lower_by_platform(primitive: Any, cpu: Callable[..., Any], other: Callable[..., Any]) -> None:
    """`cpu` is also told over how many `devices` the compiler may spread its arrays."""

    def on_cpu(context: Any, *operands: Any, **own: Any) -> Any:
        # Inside shard_map there is no such number, and each device has arrays of its own.
        devices = getattr(context.module_context.axis_context, "num_devices", 1)
        return mlir.lower_fun(functools.partial(cpu, devices=devices))(context, *operands, **own)

    mlir.register_lowering(primitive, on_cpu, platform="cpu")
    mlir.register_lowering(primitive, mlir.lower_fun(other))


def stand_in(original: Any, compute: Callable[..., Any]) -> Any:
    """An operation with the types of the `original`, which can only be lowered."""
    primitive = Primitive(f"{original.name}_stand_in")
    primitive.def_effectful_abstract_eval(original.abstract_eval)
    mlir.register_lowering(primitive, mlir.lower_fun(compute, multiple_results=False))
    return primitive


def _is_program(value: Any) -> bool:
    """Told by its equations, since JAX 0.10 has two classes for a program and 0.12 has one."""
    return hasattr(value, "eqns")


def with_substitute(function: Callable[..., Any], old: Any, new: Any) -> Callable[..., Any]:
    """`function` with one operation in place of another, in its loops and branches too."""

    @functools.cache
    def program(jaxpr: Any) -> Any:
        if getattr(jaxpr, "jaxpr", jaxpr) is not jaxpr:
            return jaxpr.replace(jaxpr=program(jaxpr.jaxpr))
        return jaxpr.replace(eqns=[equation(own) for own in jaxpr.eqns])

    def equation(own: Any) -> Any:
        if own.primitive is old:
            return own.replace(primitive=new)
        return own.replace(params={name: parameter(value) for name, value in own.params.items()})

    def parameter(value: Any) -> Any:
        if _is_program(value):
            return program(value)
        if isinstance(value, tuple) and any(map(_is_program, value)):
            return getattr(value, "_make", tuple)(map(parameter, value))
        return value

    return lambda *operands: jaxpr_as_fun(program(jax.make_jaxpr(function)(*operands)))(*operands)


class Traced:
    """A function of arrays, as the parameter of a primitive.

    It hides its program, since JAX 0.12 rewrites those that it finds among the parameters.
    """

    def __init__(self, jaxpr: Any, closed_over: int, results: Any) -> None:
        self.jaxpr, self._closed_over, self._results = jaxpr, closed_over, results

    def __call__(self, *operands: Any) -> list[Any]:
        return eval_jaxpr(self.jaxpr, operands[: self._closed_over], *operands[self._closed_over :])

    def types(self, batch: tuple[int, ...]) -> Any:
        """Of the results of such a batch, with the side effects."""
        results = [
            ShapedArray(batch + own.shape, own.dtype, own.weak_type) for own in self._results
        ]
        return results, self.jaxpr.effects


def trace(function: Callable[..., Any], arrays: list[Any]) -> tuple[Traced, list[Any], Any]:
    """With its operands, which start with what it closes over, and the structure of its results."""
    program, results = jax.make_jaxpr(function, return_shape=True)(*arrays)
    traced = Traced(program.jaxpr, len(program.consts), program.out_avals)
    return traced, [*program.consts, *arrays], jax.tree.structure(results)


def operations_of(jaxpr: Any, while_trips: int) -> Iterator[tuple[int, int]]:
    """For each operation, how often it runs and the entries of its largest result.

    A primitive may list further ones as its `operations`.
    """
    for equation in jaxpr.eqns:
        yield from equation.params.get("operations", ())
        inner = list(jaxprs_in_params(equation.params))
        inner += [own.jaxpr for own in equation.params.values() if isinstance(own, Traced)]
        if not inner:
            shapes = (getattr(result.aval, "shape", ()) for result in equation.outvars)
            yield 1, max(map(math.prod, shapes), default=0)
        is_while = equation.primitive.name == "while"
        trips = while_trips if is_while else equation.params.get("length", 1)
        for part in inner:
            yield from ((trips * runs, size) for runs, size in operations_of(part, while_trips))


def serialized(executable: Any) -> Any:
    return serialize_executable.serialize(executable)


def deserialized(parts: Any) -> Any:
    _link_lapack()
    return serialize_executable.deserialize_and_load(*parts, execution_devices=jax.devices()[:1])


@functools.cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a factorization, which a loaded program skips.

    On a GPU, only eigenvalues do so.
    """
    eig = functools.partial(jax.lax.linalg.eig, implementation=EigImplementation.LAPACK)
    jax.jit(eig).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))


def reopen_compilation_cache() -> None:
    compilation_cache.reset_cache()


def sparse_matrix(values: Any, indices: Any, shape: tuple[int, int]) -> Any:
    from jax.experimental.sparse import BCOO

    return BCOO((values, indices), shape=shape)
