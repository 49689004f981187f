"""Checks what a system is added to, multiplied by, closed with or indexed by."""

from typing import Any

import numpy as np

from .._tracing.known import is_concrete
from .arguments import as_matrix, as_numbers, as_scalar

Shape = tuple[int | None, ...]


def as_gain(value: Any, operation: str, unit: np.ndarray, shape: Shape) -> Any:
    """A number is that multiple of `unit`."""
    name = f"the operand of {operation}"
    if hasattr(value, "dt"):
        raise TypeError(
            f"{name} is a {type(value).__name__}. Pass a number, a matrix or a spajax.StateSpace: "
            "StateSpace(G.A, G.B, G.C, G.D, G.dt) converts another library's."
        )
    if np.ndim(value := as_numbers(value, name)) == 0:
        return value * unit
    return as_matrix(value, name, shape[0], shape[1], "a row per output and a column per input")


def side_of(operand: Any, axis: int) -> int:
    """Its outputs or inputs, or 1 if it is no matrix."""
    shape = np.shape(operand.D) if hasattr(operand, "D") else np.shape(operand)
    return shape[axis] if len(shape) == 2 else 1


def divisor(value: Any) -> Any:
    if is_concrete(number := as_scalar(value, "the divisor of a system")) and not number:
        raise ValueError("a system is divided by zero. Pass another number.")
    return number


def well_posed(loop: Any) -> Any:
    if is_concrete(loop) and not np.isfinite(np.asarray(loop.D)).all():
        raise ValueError(
            "the feedthroughs of this loop leave its signals undetermined. Add a lag to one system."
        )
    return loop


def check_operands(system: Any, other: Any, operation: str, shape: Shape) -> None:
    """`other` must have this shape, where it is not None."""
    if system.D.ndim > 2 or other.D.ndim > 2:
        raise ValueError(f"an operand of {operation} is a batch. Map over it with jax.vmap.")
    if system.dt != other.dt:
        raise ValueError(
            f"the operands of {operation} have dt={system.dt:g} and dt={other.dt:g}. Give both the "
            "same dt."
        )
    if any(size not in (None, own) for size, own in zip(shape, other.D.shape, strict=True)):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise ValueError(
            f"the operands of {operation} have the shapes {system.D.shape} and {other.D.shape} "
            f"(outputs, inputs), which do not fit. Give the second the shape ({wanted})."
        )


def chosen(key: Any, shape: tuple[int, ...]) -> list[np.ndarray]:
    """The outputs and the inputs."""
    if len(shape) > 2:
        raise ValueError(
            "the system is a batch. Take a member with jax.tree.map(lambda leaf: leaf[i], systems)."
        )
    if not isinstance(key, tuple) or len(key) != 2:
        raise IndexError(f"the index is {key!r}. Give outputs and inputs, as in system[0, :].")
    return [np.ravel(np.arange(size)[own]) for own, size in zip(key, shape, strict=True)]
