"""Learns one set of poles for a whole network."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._linalg.tolerances import accumulated_rounding, difference_step, underflow
from .._poles.sets import PoleSet
from .._solvers.learning import Learning, PoleHistory, learn_poles, starting_poles, with_motion
from .._solvers.pole_search import Merit, Parameters, Score
from .._status import Status
from .._tracing.control import Count, Number
from .._tracing.derivatives import constant
from .._tracing.known import is_concrete
from .._tracing.programs import compiled
from .batches import for_each_node, on_every_host
from .fitting import Fitting, fit, prepare_fitting
from .local import LocalProblem, picked
from .optimum import local_optimum
from .solving import NetworkProblem, solve_network


def learn_network_poles(
    problem: NetworkProblem, poles: Complex[Array, " count"], learning: Learning, *, show: bool
) -> tuple[PoleSet, PoleSet, PoleHistory]:
    """The poles twice, as `with_motion` gives them, and their history."""
    fixed = constant(problem)
    fittings = [for_each_node(_prepare, fixed.values, b, fixed.taps) for b in fixed.batches]
    # A step away from a forced mode leaves no response at all, and would end the search.
    if is_concrete(forced := _are_forced(fixed, fittings, constant(poles))):
        frozen = (*learning.frozen, *np.flatnonzero(forced).tolist())
        learning = dataclasses.replace(learning, frozen=frozen)
    start = starting_poles(poles, learning)
    objective = _NetworkCost(problem, fittings, start)
    learned, history, _ = learn_poles(*constant((objective, start)), learning, show=show)
    return *with_motion(objective, start, learned, history), history


def _prepare(problem: LocalProblem, taps: int, _: None) -> Fitting:
    return prepare_fitting(local_optimum(problem, taps))


@compiled
def _are_forced(
    problem: NetworkProblem, fittings: list[Fitting], poles: Array
) -> Bool[Array, " count"]:
    matches = [jax.vmap(lambda forced: forced.matches(poles))(own.forced) for own in fittings]
    anywhere = jnp.stack([match.any(axis=(0, 1)) for match in matches]).any(axis=0)
    return on_every_host(anywhere, problem.mesh)


class _NetworkCost(NamedTuple):
    problem: NetworkProblem
    fittings: list[Fitting]
    poles: PoleSet

    @property
    def phases(self) -> int:
        return 1

    @property
    def noise(self) -> Number:
        return accumulated_rounding()

    @property
    def difference_step(self) -> float:
        return difference_step()

    def first_scale(self, parameters: Parameters) -> Number:
        return np.float64(1)

    def in_phase(self, phase: Count, scale: Number) -> "_NetworkCost":
        return self

    def value_and_slope(self, parameters: Parameters) -> tuple[Array, Parameters]:
        merit, poles = constant(self).evaluate(parameters), self.poles.moved_to(parameters)
        return jnp.log(moving_cost((self.problem, poles), None)), merit.rate * merit.optimum

    def first_start(self, parameters: Parameters) -> None:
        return None

    def evaluate(self, parameters: Parameters, start: None = None) -> Merit:
        return _evaluate(self, constant(parameters))

    def linearized(self, parameters: Parameters, merit: Merit) -> Array:
        return merit.rate * merit.optimum @ parameters


def moving_cost(moving: tuple[NetworkProblem, PoleSet], _: None) -> Array:
    """With its derivative in the network and in the poles."""
    problem, poles = moving
    return solve_network(problem, None, poles.sections(), show=False)[2].cost


@compiled
def _evaluate(objective: _NetworkCost, parameters: Parameters) -> Merit:
    problem, poles = objective.problem, objective.poles.moved_to(parameters)
    parts = [
        for_each_node(
            _with_slope, problem.values, b, poles, (own, picked(problem.noise, b.group.own))
        )
        for b, own in zip(problem.batches, objective.fittings, strict=True)
    ]
    totals = jax.tree.map(lambda *groups: sum(group.sum(axis=0) for group in groups), *parts)
    square, slope = on_every_host(totals, problem.mesh)
    cost = jnp.where(jnp.isfinite(square), jnp.sqrt(square + underflow()), jnp.inf)
    return Merit(jnp.log(cost), Score(cost, cost), 1 / (2 * cost**2), slope)


def _with_slope(
    _: LocalProblem, poles: PoleSet, own: tuple[Fitting, Float[Array, " m"]]
) -> tuple[Array, Parameters]:
    """A node's squared cost and its gradient. Taken here, that keeps nothing of other nodes."""
    fitting, noise = own

    def square(parameters: Parameters) -> Array:
        _, costs, status = fit(fitting, poles.moved_to(parameters).sections())
        total = noise @ (costs / fitting.optimum.units[: len(costs)] ** 2)
        return jnp.where(status == Status.SUCCESS, total, jnp.inf)

    return jax.value_and_grad(square)(poles.parameters)
