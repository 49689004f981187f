"""Linear constraints and invariant subspaces, by Gaussian elimination.

An entry is zero only if its own terms cancel. No choice of units changes that, a weak link is
never taken for none, and the zeros of a sparse problem stay exact.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._tracing.control import any_member, repeat, when
from .._tracing.derivatives import constant, with_derivative
from .._tracing.programs import compiled
from .tolerances import resolution


def cleared_product(a: Float[Array, "m k"], b: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """a @ b, with an exact zero where the terms cancel."""
    return _cleared(a @ b, jnp.abs(constant(a)) @ jnp.abs(constant(b)))


def _cleared(total: Array, terms: Array) -> Array:
    # The derivative stays, since the terms may cancel by chance.
    fixed = constant(total)
    return total - jnp.where(jnp.abs(fixed) <= resolution() * constant(terms), fixed, 0)


class _Table(NamedTuple):
    steps: Int[Array, ""]
    # The constraints that are still to be solved, in the variables that are still free.
    pending: Float[Array, "rows variables"]
    # All variables in those that are still free, and below them the rates if there are any.
    solved: Float[Array, "results variables"]

    def is_unfinished(self) -> Bool[Array, ""]:
        # Each step takes one variable.
        return jnp.any(jnp.abs(self.pending) > 0) & (self.steps < self.pending.shape[1])


@compiled
def eliminate(
    rows: Float[Array, "rows variables"],
    allowed: Bool[Array, " variables"],
    states: int,
    rates: Float[Array, "states variables"] | None = None,
) -> Float[Array, "variables variables"]:
    """The projector Z on the solutions of rows·(x, u) = 0 that are zero unless `allowed`.

    A constraint is solved for an input if it has one. So x depends on no input, and Z has a zero
    column for each variable that is not free. With x⁺ = x + rates·(x, u), a constraint on the
    state must hold at all later times too. The derivative is for constant rank.
    """
    solved = jnp.eye(len(allowed)) if rates is None else jnp.vstack([jnp.eye(len(allowed)), rates])
    start = _Table(jnp.array(0), *(jnp.where(allowed[None, :], M, 0) for M in (rows, solved)))
    # A step leaves a finished table as it is, so a batch need not hold its members back.
    step = functools.partial(_step, states=states)
    end = repeat(lambda table: any_member(table.is_unfinished()), step, constant(start))
    return with_derivative(end.solved[: len(allowed)], _retraced, start, states)


def _retraced(start: _Table, states: int) -> Array:
    """The same steps in a loop of known length, which can be differentiated."""

    def step(table: _Table, _: None) -> tuple[_Table, None]:
        return when(table.is_unfinished(), lambda: _step(table, states), table), None

    variables = start.pending.shape[1]
    return jax.lax.scan(step, start, length=variables)[0].solved[:variables]


def _step(table: _Table, states: int) -> _Table:
    steps, pending, solved = table
    variables = pending.shape[1]
    is_input, sizes = jnp.arange(variables) >= states, jnp.abs(constant(pending))
    largest, largest_input = sizes.max(axis=1), sizes[:, states:].max(axis=1, initial=0)
    # The row whose input is the strongest needs the least gain.
    chosen = jnp.argmax(jnp.where(largest > 0, largest_input / largest, -1))
    on_state = largest_input[chosen] == 0
    row = jnp.where(on_state & is_input, 0, pending[chosen])
    column = jnp.argmax(jnp.where(on_state | is_input, jnp.abs(row), 0))
    row = jnp.where(row[column] != 0, row / jnp.where(row[column] != 0, row[column], 1), 0)

    def substituted(matrix: Array) -> Array:
        change = matrix[:, column, None] * row[None, :]
        return _cleared(matrix - change, jnp.abs(change))

    solved, following = substituted(solved), jnp.zeros(variables)
    if len(solved) > variables:
        terms = jnp.where(on_state, row[:states], 0)[:, None] * solved[variables:]
        following = _cleared(terms.sum(axis=0), jnp.abs(terms).sum(axis=0))
    replaced = (jnp.arange(len(pending)) == chosen)[:, None]
    return _Table(steps + 1, jnp.where(replaced, following[None, :], substituted(pending)), solved)


def reachable_projector(A: Float[Array, "n n"], B: Float[Array, "n p"]) -> Float[Array, "n n"]:
    """A projector on the span of B, AB, A²B, …"""
    identity = jnp.eye(len(A))
    return identity - eliminate(B.T, jnp.ones(len(A), bool), len(A), (A - identity).T).T
