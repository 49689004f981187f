"""Turns what users pass into arrays, or says what is wrong with it."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._tracing.control import Number
from .._tracing.known import at_once, is_concrete
from .._tracing.settings import required_device

MAX_DIMENSION = 25_000


def as_array(value: Any, name: str, kind: type = float, *, finite: bool = True) -> Array:
    """A real or complex array. Known values stay known under jit, so they can be checked."""
    return on_device(_checked(value, name, kind, finite))


def on_device(array: Any) -> Array:
    if isinstance(array, jax.Array):
        return array
    with at_once():
        return jax.device_put(array, required_device())


def on_host(array: Any) -> Any:
    """A known array as NumPy's, whose operations need no compiling. A traced one as it is."""
    return np.asarray(array) if is_concrete(array) else array


def _checked(value: Any, name: str, kind: type, finite: bool) -> Any:
    shape = getattr(value, "shape", ())
    if max(shape, default=0) > MAX_DIMENSION:
        raise ValueError(
            f"{name} has shape {shape}, past the limit of {MAX_DIMENSION} a side. Reduce the model."
        )
    if hasattr(value, "toarray"):
        value = value.toarray()
    return as_numbers(value, name, kind, finite=finite)


def as_numbers(value: Any, name: str, kind: type = float, *, finite: bool = True) -> Any:
    """An array of any size: NumPy's if it is known."""
    known = is_concrete(value)
    try:
        array = np.asarray(value) if known else jnp.asarray(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} is not a rectangular array. Give rows of one length.") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {type(value).__name__}. Pass an array.")
    if kind is float and array.dtype.kind == "c":
        if not known or np.any(np.imag(array)):
            raise ValueError(f"{name} is complex. Pass real values, as from a real realization.")
        array = np.real(array)
    if not known:
        return jnp.asarray(array, dtype=kind)
    with np.errstate(over="ignore"):
        array = np.asarray(array, dtype=jnp.result_type(kind))
    if finite and not np.isfinite(array).all():
        index = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        place = f" at {list(index)}" if index else ""
        raise ValueError(f"{name} holds NaN or infinity{place}. Every entry must be finite.")
    return array


def as_scalar(value: Any, name: str, *, finite: bool = True) -> Number:
    array = _checked(value, name, float, finite)
    if array.ndim:
        raise ValueError(f"{name} has shape {array.shape}. Pass one number; batch with jax.vmap.")
    return array


def as_matrix(
    value: Any, name: str, rows: int | None, columns: int | None, layout: str
) -> Float[Array, "rows columns"]:
    """A matrix of the given size. A scalar or vector is taken where only one shape fits."""
    array = _checked(value, name, float, True)
    given = array.shape
    if array.ndim == 0 and rows is not None and columns is not None:
        if is_concrete(array) and array == 0:
            array = np.zeros((rows, columns), jnp.result_type(float))
    elif array.size == 0 and array.ndim == 1 and 0 in (rows, columns):
        array = array.reshape(rows or 0, columns or 0)
    if array.ndim < 2:
        column = columns == 1 or (columns is None and rows not in (None, 1))
        array = array.reshape((-1, 1) if column else (1, -1))
    if (
        array.ndim > 2
        or rows not in (None, array.shape[0])
        or columns not in (None, array.shape[1])
    ):
        wanted = ", ".join("any" if size is None else str(size) for size in (rows, columns))
        remedy = "Batch with jax.vmap." if array.ndim > 2 else f"It needs {layout}."
        raise ValueError(f"{name} has shape {given}, but must have shape ({wanted}). {remedy}")
    return on_device(array)


def as_square(value: Any, name: str) -> Float[Array, "n n"]:
    array = _checked(value, name, float, True)
    size = array.shape[-1] if array.ndim else 1
    return as_matrix(array, name, size, size, "to be square, with a row and a column per state")


def as_count(value: Any, name: str, least: int = 0, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {value!r}. Pass a Python integer; it cannot be traced.")
    if not least <= int(value) <= most:
        limit = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} is {value}. Pass an integer {limit}.")
    return int(value)


def as_time_base(dt: Any) -> float:
    """A sample time, or zero for continuous time."""
    if dt is None:
        raise ValueError("dt is None. Pass the sample time, or 0 for continuous time.")
    return 0.0 if is_concrete(dt) and np.ndim(dt) == 0 and dt == 0 else as_sample_time(dt)


def as_sample_time(dt: Any) -> float:
    if not is_concrete(dt):
        raise TypeError("dt is traced. Pass a Python number: the sample time is static.")
    if dt is None or (np.ndim(dt) == 0 and dt == 0):
        raise ValueError(
            f"dt is {dt}, which means continuous time, and this needs samples. Pass a positive "
            "sample time; spajax.zoh samples a continuous system."
        )
    array = np.asarray(dt)
    if array.size != 1 or array.dtype.kind not in "biuf" or not 0 < array.item() < math.inf:
        raise ValueError(f"dt is {dt!r}. Pass the sample time as one positive number.")
    return as_typed(array.ravel()[0])


def as_typed(number: Any) -> float:
    """The shortest decimal that rounds to it: 0.1 in single precision is not 0.10000000149."""
    return float(str(number)) if number.dtype.kind == "f" else float(number)
