"""The controller that one node runs, on its own states and its neighbours' messages."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import block_diag

from .._systems.statespace import StateSpace, system_of, with_sample_time
from .layout import ABSENT, Layout
from .responses import Responses

State = list[Any]


class NodeController(eqx.Module):
    """At each sample, a node sends its `message` and then takes a `step`.

    Both take `heard`, which has for each of `neighbours` the message that it sent `delays` samples
    ago, or zeros before the first. An input sums the commands of the nodes that it acts on.
    """

    states: tuple[int, ...] = eqx.field(static=True)
    inputs: tuple[int, ...] = eqx.field(static=True)
    neighbours: tuple[int, ...] = eqx.field(static=True)
    delays: tuple[int, ...] = eqx.field(static=True)
    # For the node itself and then each neighbour: from the message to its parts of the expected
    # states and of the commands.
    filters: tuple[StateSpace, ...]

    def init(self) -> State:
        return [np.zeros(system.order, system.A.dtype) for system in self.filters]

    def message(self, state: State, x: Float[Array, " own"], heard: Sequence[Any]) -> Array:
        """The node's estimate of its own disturbance, from its own states `x`.

        It does not depend on what is heard with no delay, so pass None for that.
        """
        if len(heard) != len(self.neighbours):
            raise ValueError(
                f"heard has {len(heard)} messages. Pass one for each of {self.neighbours}."
            )
        own = len(self.states)
        x = x - self.filters[0].C[:own] @ state[0]
        links = zip(self.filters[1:], state[1:], heard, self.delays, strict=True)
        for system, memory, message, delay in links:
            x = x - system.C[:own] @ memory - (system.D[:own] @ message if delay else 0)
        return x

    def step(
        self, state: State, x: Float[Array, " own"], heard: Sequence[Any]
    ) -> tuple[State, Float[Array, " inputs"]]:
        """The next state, and the node's commands to `inputs`."""
        links = zip(self.filters, state, (self.message(state, x, heard), *heard), strict=True)
        later, outputs = zip(*(system.step(*now) for system, *now in links), strict=True)
        return list(later), functools.reduce(operator.add, outputs)[len(self.states) :]

    def __repr__(self) -> str:
        fields = ("states", "inputs", "neighbours", "delays")
        return f"NodeController({', '.join(f'{name}={getattr(self, name)}' for name in fields)})"


def node_controller(responses: Responses, layout: Layout, node: int, dt: float) -> NodeController:
    near = layout.neighbourhoods
    inputs, hops = near.inputs.of(node)
    states, inputs = near.own.of(node)[0], inputs[hops == 0]
    delays, filters = {}, []
    for sender, hop in zip(*near.listeners.holders_of(node), strict=True):
        index, row = layout.place_of(sender)
        local = layout.groups[index].rows(row)
        commanded = np.where(_is_nearest(layout, node, sender, inputs), inputs, -1)
        picks = states[:, None] == local.states, commanded[:, None] == local.inputs
        outputs = np.asarray(block_diag(*picks))
        if outputs.any():
            delays[int(sender)] = delay = int(layout.locality.delay(hop))
            whole = responses.system_at(index, row)
            link = _late(whole, delay, local.own != ABSENT, responses.in_use(local), outputs)
            filters.append(with_sample_time(link, dt))
    # The nearest sender is the node itself.
    del delays[node]
    neighbours = tuple(delays), tuple(delays.values())
    return NodeController(
        tuple(states.tolist()), tuple(inputs.tolist()), *neighbours, tuple(filters)
    )


def _is_nearest(layout: Layout, node: int, sender: int, inputs: np.ndarray) -> np.ndarray:
    """Of the nodes that an input acts on, the one that hears the sender first commands it."""
    pattern, listeners = layout.pattern, layout.neighbourhoods.listeners.of(sender)[0]
    nearer = listeners[: np.argmax(listeners == node)]
    return np.array([not np.isin(pattern.nodes_of_input(k), nearer).any() for k in inputs], bool)


def _late(
    system: StateSpace, delay: int, own: np.ndarray, memory: np.ndarray, outputs: np.ndarray
) -> StateSpace:
    """`outputs`·system for an input that comes `delay` samples late, without the padding.

    The first states only delay the input, and the link now does that.
    """
    A, B, C, D = (np.asarray(matrix) for matrix in (system.A, system.B, system.C, system.D))
    skipped = delay * len(own)
    inputs, kept = skipped + np.flatnonzero(own), skipped + np.flatnonzero(memory[skipped:])
    top, bottom = np.hstack([B, A])[kept], outputs @ np.hstack([D, C])
    states = len(own) + kept
    return system_of(top[:, states], top[:, inputs], bottom[:, states], bottom[:, inputs])
