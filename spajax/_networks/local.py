"""The small problem of one node, cut out of the network."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg.safe import or_one
from .._tracing.derivatives import constant
from .layout import ABSENT, Group, Indices


class Values(NamedTuple):
    """A network as the devices see it: [A B] column by column, and the weights of (x, u)."""

    entries: Float[Array, " entries"]
    rows: Int[Indices, " entries"]
    starts: Int[Indices, " columns_and_one"]
    weights: Float[Array, " columns"]
    states: int


class LocalProblem(NamedTuple):
    """The variables are the states within reach, and then the inputs. Padding is all zeros."""

    # From the variables to the next states, and then to those of the boundary.
    update: Float[Array, "rows variables"]
    weights: Float[Array, " variables"]
    delays: Int[Array, " variables"]
    # A unit column for each of the node's own states.
    disturbances: Float[Array, "n m"]

    @property
    def states(self) -> int:
        return len(self.disturbances)

    def allowed(self, delay: Array | int = ABSENT - 1) -> Bool[Array, " variables"]:
        """What may respond that many samples after the first tap; by default, in the end."""
        return self.delays <= delay

    def in_cost_units(self) -> tuple["LocalProblem", Float[Array, " variables"]]:
        """With weights of one or zero, and the size of each new unit in the old."""
        units = 1 / jnp.sqrt(or_one(constant(self.weights)))
        next_units = jnp.pad(units[: self.states], (0, len(self.update) - self.states))
        update = self.update * units[None, :] / or_one(next_units)[:, None]
        return self._replace(update=update, weights=self.weights * units**2), units


class Columns(NamedTuple):
    """The columns of [A B] that a node's variables have, still sparse."""

    entries: Float[Array, "*nodes variables longest"]
    rows: Int[Array, "*nodes variables longest"]
    weights: Float[Array, "*nodes variables"]


def columns_of(values: Values, group: Group, longest: int) -> Columns:
    variables = jnp.hstack([group.states, values.states + group.inputs])
    first, end = (values.starts.take(variables + k, mode="clip")[..., None] for k in (0, 1))
    places = first + jnp.arange(longest, dtype=first.dtype)[None, None, :]
    places = jnp.where(places < end, places, ABSENT)
    entries, rows = picked(values.entries, places), picked(values.rows, places)
    return Columns(entries, rows, picked(values.weights, variables))


def picked(vector: Array, places: Array) -> Array:
    """Zero where a place is absent."""
    return vector.at[places].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def local_problem(columns: Columns, node: Group) -> LocalProblem:
    """From one row of each."""
    lands = jnp.append(node.states, node.boundary)[:, None, None] == columns.rows.T[None]
    update = jnp.sum(jnp.where(lands, columns.entries.T[None], 0), axis=1)
    disturbances = jnp.eye(len(node.states), len(node.own)) * (node.own != ABSENT)[None, :]
    return LocalProblem(update, columns.weights, node.delays, disturbances)
