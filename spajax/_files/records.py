"""The parts that every kind of saved design stores alike."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._poles.sets import PoleSet
from .._systems.statespace import StateSpace, system_of, unchecked

SYSTEM = ("A", "B", "C", "D")
POLE_SET = ("fixed", "parameters", "radius")


def named(parts: Iterable[tuple[str, Any, Sequence[str]]]) -> dict[str, Any]:
    """For each prefix and owner, those attributes. Any that it lacks are None."""
    return {
        prefix + name: getattr(owner, name, None)
        for prefix, owner, names in parts
        for name in names
    }


def restored(saved: Any) -> Any:
    """On the device, in the precision that JAX is set to."""
    array = np.asarray(saved)
    kind = {"f": float, "c": complex}.get(array.dtype.kind, array.dtype)
    return jax.device_put(array.astype(jnp.result_type(kind), copy=False))


def optional(name: str, arrays: dict[str, Any]) -> Any:
    return restored(arrays[name]) if name in arrays else None


def saved_system(prefix: str, arrays: dict[str, Any]) -> StateSpace | None:
    if prefix + "A" not in arrays:
        return None
    return system_of(*(restored(arrays[prefix + name]) for name in SYSTEM))


def assembled(kind: type, values: dict[str, Any]) -> Any:
    """A failed design may hold NaN, so this bypasses the constructor's checks."""
    return unchecked(kind, **{field.name: values[field.name] for field in dataclasses.fields(kind)})


def record_of(kind: Any, prefix: str, arrays: dict[str, Any]) -> Any:
    """A named tuple, or None if it was not saved."""
    if prefix + kind._fields[0] not in arrays:
        return None
    return kind(*(restored(arrays[prefix + name]) for name in kind._fields))


def pole_set_of(arrays: dict[str, Any]) -> PoleSet:
    return PoleSet(*(restored(arrays["poles_" + name]) for name in POLE_SET))
