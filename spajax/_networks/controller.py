"""The controller of a whole network."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._systems.arguments import as_count, as_numbers
from .._systems.statespace import StateSpace, with_sample_time
from .._tracing.settings import with_entry_points
from .layout import Layout
from .nodes import NodeController, node_controller
from .responses import Responses, State

# Assembling a controller of this order takes a few gigabytes.
MAX_ASSEMBLED_ORDER = 5_000


@with_entry_points
class DistributedController(eqx.Module):
    """u = zΦu·ŵ, where ŵ = x − (zΦx − I)·ŵ estimates the disturbance."""

    _responses: Responses
    _layout: Layout = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    def init(self) -> State:
        """The state at rest."""
        return self._responses.at_rest()

    def step(self, state: State, x: Any) -> tuple[State, Float[Array, " p"]]:
        """One sample of all nodes: the next state and u, in the order `lax.scan` wants."""
        return self._responses.step(state, as_states(x, "x", self._layout, rows=False))

    def node(self, node: int) -> NodeController:
        """The part that one node runs."""
        return node_controller(self._responses, self._layout, as_node(node, self._layout), self.dt)

    def to_statespace(self) -> StateSpace:
        """One dense system from x to u, for a small network."""
        layout, states = self._layout, self._layout.pattern.states
        in_use = [self._responses.in_use(group).ravel() for group in layout.groups]
        kept = np.flatnonzero(np.concatenate(in_use))
        if len(kept) > MAX_ASSEMBLED_ORDER:
            raise ValueError(
                f"the controller has {len(kept):,} states, past the size limit of "
                f"{MAX_ASSEMBLED_ORDER:,} for a dense system. Use init and step, or node."
            )
        return with_sample_time(self._responses.whole_system(kept, states), self.dt)

    def __repr__(self) -> str:
        return f"DistributedController({self._layout.locality}, dt {self.dt:g})"


def as_node(node: Any, layout: Layout) -> int:
    node = as_count(node, "node", 0, layout.pattern.node_count - 1)
    layout.place_of(node)
    return node


def as_states(value: Any, name: str, layout: Layout, *, rows: bool) -> Any:
    """An entry for each state, in each of any number of `rows`."""
    n = layout.pattern.states
    # The values of an array on a device are not worth a wait in each step.
    array = value if isinstance(value, jax.Array) else as_numbers(value, name)
    if array.ndim != 1 + rows or array.shape[-1] != n:
        needs = "a row per sample and a column" if rows else "an entry"
        raise ValueError(
            f"{name} has shape {array.shape}. It needs {needs} for each of {n} states."
        )
    return array.astype(jnp.result_type(float))
