"""The columns of Φx and Φu that one node owns, as a filter of its disturbance."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._systems.statespace import StateSpace, system_of


class Memory(NamedTuple):
    # The last disturbances, newest first.
    recent: Float[Array, "*nodes taps m"]
    tail: Float[Array, "*nodes order"]

    def flat(self) -> Float[Array, " memory"]:
        return jnp.append(self.recent, self.tail)

    def like(self, flat: Float[Array, " memory"]) -> "Memory":
        return Memory(flat[: self.recent.size].reshape(self.recent.shape), flat[self.recent.size :])


class Filter(NamedTuple):
    """The impulse response is `taps`, and then readout·dynamicsᵏ·entry for k = 0, 1, …

    With poles the last two are the same for all nodes, and are left out until they are used.
    """

    taps: Float[Array, "*nodes taps variables m"]
    readout: Float[Array, "*nodes variables order"]
    dynamics: Float[Array, "*nodes order order"] | None = None
    entry: Float[Array, "*nodes order m"] | None = None

    def completed(self, basis: StateSpace | None) -> "Filter":
        """The tail is the poles' basis, once for each of the node's states."""
        if basis is None:
            return self
        copies = jnp.eye(self.taps.shape[-1])
        return self._replace(dynamics=jnp.kron(basis.A, copies), entry=jnp.kron(basis.B, copies))

    def scaled(self, rows: Float[Array, " variables"], columns: Float[Array, " m"]) -> "Filter":
        taps, readout = self.taps * jnp.outer(rows, columns)[None], self.readout * rows[:, None]
        if self.entry is not None:
            return Filter(taps, readout, self.dynamics, self.entry * columns[None, :])
        return Filter(taps, readout * jnp.tile(columns, readout.shape[1] // len(columns))[None, :])

    def at_rest(self) -> Memory:
        return Memory(jnp.zeros_like(self.taps[..., 0, :]), jnp.zeros_like(self.readout[..., 0, :]))

    def advance(self, memory: Memory, disturbance: Float[Array, " m"]) -> Memory:
        assert self.dynamics is not None and self.entry is not None
        line = jnp.vstack([disturbance[None], memory.recent])
        return Memory(line[:-1], self.dynamics @ memory.tail + self.entry @ line[-1])

    def read(self, memory: Memory) -> Float[Array, " variables"]:
        return jnp.einsum("kvm,km->v", self.taps, memory.recent) + self.readout @ memory.tail

    def system(self) -> StateSpace:
        """zΦ, whose state is the memory before a disturbance enters it."""
        rest = self.at_rest()

        def step(state: Array, disturbance: Array) -> tuple[Array, Array]:
            memory = self.advance(rest.like(state), disturbance)
            return memory.flat(), self.read(memory)

        return linear_system(step, len(rest.flat()), self.taps.shape[-1])


def linear_system(
    step: Callable[[Array, Array], tuple[Array, Array]], order: int, inputs: int
) -> StateSpace:
    """The matrices of a linear map from a state and an input to the next state and an output."""
    units = jnp.eye(order + inputs)
    top, bottom = jax.vmap(step, in_axes=1, out_axes=1)(units[:order], units[order:])
    return system_of(top[:, :order], top[:, order:], bottom[:, :order], bottom[:, order:])
