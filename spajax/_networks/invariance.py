"""Controlled invariance: the states from which a response can stay local, and the inputs left free.

The largest subspace V with (A + BK)·V ⊂ V, on which the states outside the neighbourhood stay zero,
comes from Wonham's invariant subspace algorithm, here by Gaussian elimination.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.elimination import cleared_product, eliminate, reachable_projector
from .._linalg.riccati import Riccati
from .._linalg.stein import is_stable
from .._tracing.control import when
from .._tracing.derivatives import constant
from .local import LocalProblem


class Stage(NamedTuple):
    """One sample of a response, in the states x and the inputs v that the constraints leave free.

    The others have zero columns.
    """

    # From (x, v) to all the variables, and to the next x.
    variables: Float[Array, "variables variables"]
    update: Float[Array, "n variables"]

    def subspace(self) -> Float[Array, "n n"]:
        """A projector on the states from which the constraints can be met."""
        return self.variables[: len(self.update), : len(self.update)]

    def admits(self, states: Float[Array, "n m"]) -> Bool[Array, ""]:
        """For unit columns, where the test is exact."""
        return jnp.all(self.subspace() @ states == states)

    def equation(self, weights: Float[Array, " variables"]) -> Riccati:
        n, Z = len(self.update), self.variables
        cost = Z.T @ (weights[:, None] * Z)
        # An input that is not free has no effect, and any weight keeps it at zero.
        R = cost[n:, n:] + jnp.diag(jnp.diag(constant(Z))[n:] == 0)
        return Riccati(self.update[:, :n], self.update[:, n:], cost[:n, :n], R, cost[:n, n:])


def steady_stage(problem: LocalProblem) -> Stage:
    """Under the final masks, a response can stay local forever from just these states."""
    n = problem.states
    inside, boundary = problem.update[:n], problem.update[n:]
    Z = eliminate(boundary, problem.allowed(), n, inside - jnp.eye(n, inside.shape[1]))
    is_free = jnp.diag(Z)[:n, None] != 0
    return Stage(Z, jnp.where(is_free, cleared_product(inside, Z), 0))


def stage_before(problem: LocalProblem, subspace: Float[Array, "n n"], delay: Array) -> Stage:
    """The stage, `delay` samples after the first, that must lead into `subspace`."""
    n = problem.states
    inside, boundary = problem.update[:n], problem.update[n:]
    outside = cleared_product(jnp.eye(n) - subspace, inside)
    Z = eliminate(jnp.vstack([outside, boundary]), problem.allowed(delay), n)
    return Stage(Z, inside @ Z)


class Uncontrollable(NamedTuple):
    """What the free inputs of a steady stage cannot move."""

    # Which states they move at all.
    moved: Bool[Array, " n"]
    # Has the modes that a disturbance excites, and `NO_MODE` for the rest.
    forced: Float[Array, "n n"]
    is_forced_unstable: Bool[Array, ""]
    # Projects the unstable modes away that no disturbance excites; the identity if there are none.
    restriction: Float[Array, "n n"]


# Outside the circle, where no forced mode of a working design lies.
NO_MODE = 2.0


def uncontrollable_part(stage: Stage, disturbances: Float[Array, "n m"]) -> Uncontrollable:
    n, identity = len(disturbances), jnp.eye(len(disturbances))
    A, B = stage.update[:, :n], stage.update[:, n:]
    controlled = reachable_projector(A, B)
    is_free = jnp.diag(stage.subspace()) != 0
    rest = jnp.where(is_free[None, :], identity - controlled, 0)
    moved = jnp.any(controlled != 0, axis=1)
    nothing = Uncontrollable(moved, NO_MODE * identity, jnp.array(False), identity)

    def examine() -> Uncontrollable:
        own = cleared_product(cleared_product(rest, A), rest)
        excited = reachable_projector(own, cleared_product(rest, disturbances))
        forced = constant(cleared_product(own, excited))
        stable, forced_stable = jax.vmap(is_stable)(jnp.stack([constant(own), forced]))
        restriction = jnp.where(stable, identity, controlled + excited @ rest)
        padded = forced + NO_MODE * (identity - constant(excited))
        return Uncontrollable(moved, padded, ~forced_stable, restriction)

    return when(jnp.any(rest != 0), examine, nothing)


def restricted(stage: Stage, restriction: Float[Array, "n n"]) -> Stage:
    n = len(restriction)
    return Stage(*(jnp.hstack([M[:, :n] @ restriction, M[:, n:]]) for M in stage))
