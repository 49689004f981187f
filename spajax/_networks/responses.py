"""The responses of all nodes, the controller that they make, and its loop with the network."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from .._poles.sections import Sections
from .._systems.statespace import StateSpace
from .._tracing.control import Count
from .._tracing.programs import compiled
from .batches import Batch, assembled, indexable, on_every_host
from .filters import Filter, Memory, linear_system
from .layout import ABSENT, Group, Indices
from .local import picked

State = list[Memory]


class Responses(eqx.Module):
    """Group by group."""

    batches: tuple[Batch, ...]
    filters: list[Filter]
    # That of the poles, if there are any.
    basis: StateSpace | None
    inputs: int = eqx.field(static=True)

    @compiled
    def at_rest(self) -> State:
        return [own.at_rest() for own in indexable(self.filters)]

    @compiled
    def step(self, state: State, x: Float[Array, " n"]) -> tuple[State, Float[Array, " p"]]:
        groups, mesh = [batch.group for batch in self.batches], self.batches[0].mesh
        groups, filters, state, x = indexable((groups, self.filters, state, x))

        def respond(estimates: Array) -> tuple[State, list[Array], list[Array]]:
            later, states, inputs = [], [], []
            for group, own, memory in zip(groups, filters, state, strict=True):
                memory, both = jax.vmap(self._respond)(own, memory, picked(estimates, group.own))
                later.append(memory)
                states.append(both[:, : group.shape.states])
                inputs.append(both[:, group.shape.states :])
            return later, states, inputs

        # ŵ is what the responses to all earlier ŵ do not explain. Unlike x⁺ − Ax − Bu, that keeps
        # the loop internally stable on an unstable network.
        expected = respond(jnp.zeros_like(x))[1]
        expected = assembled(len(x), [group.states for group in groups], expected, mesh)
        later, _, inputs = respond(x - expected)
        return later, assembled(self.inputs, [group.inputs for group in groups], inputs, mesh)

    def _respond(self, own: Filter, memory: Memory, estimate: Array) -> tuple[Memory, Array]:
        own = own.completed(indexable(self.basis))
        memory = own.advance(memory, estimate)
        return memory, own.read(memory)

    def in_use(self, group: Group) -> Bool[np.ndarray, "*nodes memory"]:
        """Which entries of the memory, recent and then tail, are not padding."""
        own, taps = np.asarray(group.own) != ABSENT, self.filters[0].taps.shape[1]
        if self.basis is None:
            return np.concatenate([np.tile(own, taps), np.asarray(group.states) != ABSENT], axis=-1)
        return np.tile(own, taps + self.basis.order)

    def system_at(self, group: int, row: int) -> StateSpace:
        """One node's columns of zΦ. On a mesh of several hosts, all must ask at once."""
        return _system_at(self.filters[group], np.int32(row), self.basis, self.batches[group].mesh)

    @compiled
    def whole_system(self, kept: Int[Indices, " order"], states: int) -> StateSpace:
        """From x to u, with the entries `kept` of all the nodes' memories in a row."""
        rest = self.at_rest()
        ends = np.cumsum([own.recent.size + own.tail.size for own in rest])

        def step(state: Array, x: Array) -> tuple[Array, Array]:
            parts = jnp.split(jnp.zeros(ends[-1]).at[kept].set(state), ends[:-1])
            memories = [
                jax.vmap(Memory.like)(own, part.reshape(len(own.tail), -1))
                for own, part in zip(rest, parts, strict=True)
            ]
            later, u = self.step(memories, x)
            return jnp.concatenate([jax.vmap(Memory.flat)(own).ravel() for own in later])[kept], u

        return linear_system(step, len(kept), states)


@compiled
def basis_of(sections: Sections | None) -> StateSpace | None:
    return None if sections is None else sections.system()


@compiled
def _system_at(
    filters: Filter, row: Count, basis: StateSpace | None, mesh: Mesh | None
) -> StateSpace:
    def pick(stack: Array) -> Array:
        if mesh is None:
            return stack[row]
        # An index would first gather the whole stack on each device.
        chosen = jnp.expand_dims(jnp.arange(len(stack)) == row, range(1, stack.ndim))
        return jnp.sum(jnp.where(chosen, stack, 0), axis=0)

    return on_every_host(jax.tree.map(pick, filters).completed(basis).system(), mesh)


class NetworkTrajectory(NamedTuple):
    x: Float[Array, "steps n"]
    u: Float[Array, "steps p"]


@compiled
def simulate(
    entries: tuple[Array, Array],
    places: tuple[Int[Indices, " entries"], Int[Indices, " entries"]],
    responses: Responses,
    w: Float[Array, "steps n"],
    x0: Float[Array, " n"],
) -> NetworkTrajectory:
    """`entries` are those of A and of B, and `places` their rows and columns in [A B]."""
    values, (rows, columns) = jnp.concatenate(entries), places

    def step(now: tuple[Array, State], w: Array) -> tuple[tuple[Array, State], NetworkTrajectory]:
        x, state = now
        state, u = responses.step(state, x)
        return (w.at[rows].add(values * jnp.append(x, u)[columns]), state), NetworkTrajectory(x, u)

    return jax.lax.scan(step, (x0, responses.at_rest()), w)[1]
