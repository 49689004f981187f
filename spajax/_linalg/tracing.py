"""Small tools for code that must run under jit, vmap and grad."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Inexact

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])


def epsilon() -> float:
    """The rounding unit of the precision that JAX is set to."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def is_concrete(tree: Any) -> bool:
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def compiled(*static: str) -> Callable[[Function], Function]:
    """`jax.jit`, with full-precision products (GPUs would round them) and quick compilation."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def precise(*args: Any, **kwargs: Any) -> Any:
            with jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)

        @functools.cache
        def program(outermost: bool) -> Callable[..., Any]:
            options = _compiler_options() if outermost else None
            return jax.jit(precise, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            # Only an outermost jit takes options; inside another, even a constant is traced.
            outermost = is_concrete((args, kwargs)) and is_concrete(_probe())
            return program(outermost)(*args, **kwargs)

        return cast(Function, call)

    return decorate


_probe = jax.jit(lambda: 0)


@functools.cache
def _compiler_options() -> dict[str, Any] | None:
    """What compiles these programs of many small kernels sooner on a CPU.

    Each release of XLA knows its own options, and what the user sets in XLA_FLAGS prevails.
    """
    options = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 1,
        "xla_disable_hlo_passes": "tree_reduction_rewriter",
    }
    if jax.default_backend() != "cpu":
        return None
    flags = os.environ.get("XLA_FLAGS", "")
    return {k: v for k, v in options.items() if k not in flags and _is_known(k, v)}


def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def select(condition: Bool[Array, ""], if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@custom_vmap
def _any_member(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    return jnp.any(flag)


_any_member.def_vmap(lambda size, batched, flag: (_any_member(flag), False))


def when(needed: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where needed. Unlike `lax.cond`, a batch skips it if no member needs it."""
    return jax.lax.cond(
        _any_member(needed), lambda: select(needed, compute(), otherwise), lambda: otherwise
    )


def with_derivative(value: T, rule: Callable[[Any, Any], T], varying: Any, held: Any = None) -> T:
    """`value`, with the derivative of `rule(varying, held)` in `varying` alone.

    This is how a loop's result gets an implicit derivative. `rule` is traced only under
    differentiation, and must not close over traced values.
    """

    @jax.custom_jvp
    def attach(value: T, varying: Any, held: Any) -> T:
        return value

    @attach.defjvp
    def differentiate(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[T, T]:
        _, varying, held = primals
        _, tangent = jax.jvp(lambda moved: rule(moved, held), (varying,), (tangents[1],))
        return attach(*primals), tangent

    return attach(value, varying, held)


def safe_sqrt(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with zero slope at zero instead of NaN."""
    vanishes = square <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, square)))


def safe_norm(array: Inexact[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    return safe_sqrt(jnp.sum((array * array.conj()).real, axis=axis))


def or_one(scale: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A scale that is safe to divide by."""
    return jnp.where(scale > 0, scale, 1)
