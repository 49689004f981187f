"""What every specification has in common."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._response.pins import Channels, Pin, path_of
from .._response.samples import Path
from .._systems.arguments import as_array, as_count
from .._systems.plant import Plant
from .._tracing.known import is_concrete
from .terms import Term
from .traces import Views

Indices = tuple[int, ...] | None


class Specification(eqx.Module):
    outputs: Indices = eqx.field(static=True)
    inputs: Indices = eqx.field(static=True)

    def _channels(self, plant: Plant) -> Channels:
        chosen = []
        for name, indices, size in zip(
            ("outputs", "inputs"), (self.outputs, self.inputs), plant.Dzw.shape[-2:], strict=True
        ):
            if indices is not None and not all(-size <= index < size for index in indices):
                raise ValueError(
                    f"specs: {self._label()} is out of range, since the closed loop has {size} "
                    f"{name}. Count them from 0."
                )
            chosen.append(tuple(i % size for i in (range(size) if indices is None else indices)))
        return Channels(chosen[0], chosen[1])

    def _check(self, plant: Plant) -> None:
        """Raises if this does not suit the plant."""
        self._channels(plant)

    def _in_samples(self, dt: float) -> "Specification":
        """The same demand on a plant with a sample time of 1."""
        return self

    def _label(self) -> str:
        named = (("outputs", self.outputs), ("inputs", self.inputs))
        chosen = ", ".join(f"{name}={list(indices)}" for name, indices in named if indices)
        return f"{type(self).__name__}({chosen})"

    def _fit(self, value: Array, name: str, plant: Plant, lead: tuple[int, ...] = ()) -> Array:
        """`value` for each chosen channel. A vector fits a single row or column."""
        shape = (*lead, *map(len, self._channels(plant)[:2]))
        given = value.shape[len(lead) :]
        if not given:
            return jnp.broadcast_to(value.reshape(*lead, 1, 1), shape)
        if given != shape[-2:] and not (1 in shape[-2:] and given == (math.prod(shape[-2:]),)):
            raise ValueError(
                f"specs: {name} of {self._label()} has shape {value.shape}. Pass one number or "
                f"shape {shape}, or choose other outputs and inputs."
            )
        return value.reshape(shape)

    def _path(self, views: Views) -> Path:
        return path_of(views.loop, views.sections, self._channels(views.loop.plant))

    def _pin(self, plant: Plant) -> Pin | None:
        """The equality that this asks for."""
        return None

    def _limit(self, views: Views) -> Term | None:
        """The inequalities that this asks for."""
        return None

    def _cost(self, views: Views) -> tuple[Array, Term] | None:
        """The weight and term that this adds to the cost."""
        return None

    def _horizon(self, dt: float) -> int:
        """The fewest samples that state this, or 0 if it has none in the time domain."""
        return 0

    def _valid(self) -> Bool[Array, ""]:
        """The constructor's checks of values, for those that were traced."""
        return jnp.all(jnp.array([~jnp.isnan(leaf).any() for leaf in jax.tree.leaves(self)]))


def as_indices(value: Any, name: str) -> Indices:
    if value is None:
        return None
    indices = np.ravel(value).tolist()
    if not indices:
        raise ValueError(f"{name} is empty. Pass at least one index, or None for all.")
    return tuple(as_count(index, name, -(2**31)) for index in indices)


def as_size(value: Any, name: str) -> Array:
    size = as_array(value, name)
    if is_concrete(size) and (np.asarray(size) < 0).any():
        raise ValueError(f"{name} is negative. Pass zero or more.")
    return size
