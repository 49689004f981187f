"""Every use of the interfaces that JAX may change from one release to the next."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer as Tracer
from jax.core import eval_context as eval_context
from jax.custom_batching import custom_vmap as custom_vmap
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache
from jax.extend.core import Primitive, get_opaque_trace_state, jaxprs_in_params
from jax.extend.core import jaxpr_as_fun as jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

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
    name: str, compute: Callable[..., Any], types: Any, jvp: Any, batch: Any, transpose: Any = None
) -> Any:
    """An operation with several results. If `compute` is `types`, it only passes operands on."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(compute)
    primitive.def_abstract_eval(types)
    if compute is types:
        mlir.register_lowering(primitive, lambda _, *operands, **own: compute(*operands, **own))
    else:
        mlir.register_lowering(primitive, mlir.lower_fun(compute))
    ad.primitive_jvps[primitive] = jvp
    batching.fancy_primitive_batchers[primitive] = functools.partial(batch, primitive)
    if transpose is not None:
        ad.primitive_transposes[primitive] = transpose
    return primitive


def operations_of(jaxpr: Any, while_trips: int) -> Iterator[tuple[int, int]]:
    """For each operation, how often it runs and the entries of its largest result.

    A primitive may list further ones as its `operations`.
    """
    for equation in jaxpr.eqns:
        yield from equation.params.get("operations", ())
        inner = list(jaxprs_in_params(equation.params))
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
    """JAX links LAPACK when it first lowers a factorization, which a loaded program skips."""
    jax.jit(jax.lax.linalg.qr).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))


def reopen_compilation_cache() -> None:
    compilation_cache.reset_cache()


def sparse_matrix(values: Any, indices: Any, shape: tuple[int, int]) -> Any:
    from jax.experimental.sparse import BCOO

    return BCOO((values, indices), shape=shape)
