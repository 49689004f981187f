"""Control flow that is written once, and runs either in Python or inside a compiled program.

A `staged` function steers `compiled` ones. On known values Python runs it step by step, so a branch
that is not taken is never compiled, and a function that is called at many places is compiled once.
Under jit, vmap or grad it becomes one program. Between its steps it may compute only with scalars,
through operators and `numbers()`: any other operation would be compiled on its own.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .known import Walk, is_concrete, is_inside_jit, is_rehearsing, is_stepping, walking
from .platforms import by_platform
from .programs import compiled
from .settings import Function
from .signature import with_strong_type
from .unstable import Tracer, custom_vmap

T = TypeVar("T")
# The scalars that steer: NumPy's while Python runs the steps, and otherwise JAX's.
Flag: TypeAlias = Any
Number: TypeAlias = Any
Count: TypeAlias = Any


def staged(function: Function) -> Function:
    """On known values, some of the results are NumPy's."""
    whole = compiled(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if is_stepping():
            return function(*args, **kwargs)
        if not is_concrete((args, kwargs)) or is_inside_jit():
            return whole(*args, **kwargs)
        run = functools.partial(function, *jax.tree.map(_scalar_to_numpy, args), **kwargs)
        # Infinity and NaN are ordinary values here, as they are in JAX.
        with walking(Walk(rehearse=run)), np.errstate(all="ignore"):
            return run()

    return cast(Function, call)


def _scalar_to_numpy(leaf: Any) -> Any:
    return np.asarray(leaf)[()] if isinstance(leaf, jax.Array) and not leaf.ndim else leaf


def numbers() -> Any:
    """NumPy while Python runs the steps, and otherwise jax.numpy."""
    return np if is_stepping() else jnp


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`where`, for one condition and whole pytrees."""
    if not isinstance(condition, Tracer):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def when(needed: Flag, compute: Callable[[], T], otherwise: T, *, usual: bool = False) -> T:
    """`compute()` where needed. Unlike `lax.cond`, a batch skips it if no member needs it.

    If that is `usual`, its programs are compiled ahead.
    """
    if is_rehearsing():
        needed = usual
    if not isinstance(needed, Tracer):
        return compute() if needed else otherwise
    return jax.lax.cond(
        any_member(needed), lambda: _if_batched(needed, compute(), otherwise), lambda: otherwise
    )


def any_member(flag: Flag) -> Flag:
    """`any`, over the members of a batch too."""
    return _any(flag) if isinstance(flag, Tracer) else np.any(flag)


@custom_vmap
def _any(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    return jnp.any(flag)


_any.def_vmap(lambda size, batched, flag: (_any(flag), False))


@custom_vmap
def _true_unless_batched(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return jnp.ones_like(flag)


_true_unless_batched.def_vmap(lambda size, batched, flag: (flag, batched[0]))


def _if_batched(needed: Any, computed: T, otherwise: T) -> T:
    """A constant condition lets the compiler drop the selection."""
    return select(_true_unless_batched(needed), computed, otherwise)


def repeat(
    unfinished: Callable[[T], Any], step: Callable[[T], T], state: T, *, most: int | None = None
) -> T:
    """`lax.while_loop`, on constants. Under vmap, a CPU takes at `most` members at a time."""
    if is_rehearsing():
        return step(state)
    if is_stepping():
        while unfinished(state):
            state = step(state)
        return state
    return by_platform(
        _while_loop, unfinished, step, jax.tree.map(with_strong_type, state), most=most
    )


def _while_loop(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    return jax.lax.while_loop(unfinished, lambda s: jax.tree.map(with_strong_type, step(s)), state)


def each(function: Callable[[Any], Any], values: np.ndarray) -> Any:
    """`lax.map`, for a function from scalars to scalars."""
    if is_stepping():
        return np.array([function(value) for value in values])
    # A CPU reuses the kernels that other calls of `function` have, and a GPU launches fewer.
    in_turn, at_once = functools.partial(jax.lax.map, function), jax.vmap(function)
    return jax.lax.platform_dependent(values, cpu=in_turn, default=at_once)


def over_batch(function: Function, axes: int) -> Function:
    """`vmap`, over so many leading axes."""
    for _ in range(axes):
        function = jax.vmap(function)
    return function


def zeros(shape: Any, kind: type = float) -> Any:
    """A placeholder that needs no compiling."""
    return np.zeros(shape, kind)


def placeholder(compute: Callable[[], T]) -> T | None:
    """For a part of a loop's first state that `compute` replaces. Python's loop needs none."""
    if is_stepping():
        return None
    return jax.tree.map(lambda own: jnp.zeros(own.shape, own.dtype), jax.eval_shape(compute))


def zeros_like(shapes: T) -> T:
    """A placeholder for a loop's state, from `jax.eval_shape` or from other arrays."""
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
