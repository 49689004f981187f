"""From a network's values to the responses of all nodes, checked."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Complex, Float, Int

from .._design.values import pole_faults
from .._linalg.safe import safe_sqrt
from .._poles.sections import Sections
from .._status import Status, first_failure
from .._systems.statespace import StateSpace
from .._tracing.control import staged
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .batches import Batch, assembled, batch_of, for_each_node, progress_of
from .filters import Filter
from .fitting import Fit, fit, prepare_fitting
from .layout import Group, Indices, Layout
from .local import LocalProblem, Values, picked
from .network import Network
from .optimum import local_optimum
from .responses import basis_of
from .verification import is_verified

# A design has the first of these that any node has.
FAILURES = (
    Status.NOT_FINITE,
    Status.BAD_WEIGHTS,
    Status.UNSTABLE_POLE,
    Status.MISSING_CONJUGATE,
    Status.NOT_LOCAL,
    Status.MISSING_POLE,
    Status.TOO_FEW_POLES,
    Status.NO_STABILIZING_SOLUTION,
    Status.INACCURATE,
)


class NetworkProblem(NamedTuple):
    values: Values
    noise: Float[Array, " n"]
    nodes: Int[Indices, " n"]
    node_count: int
    taps: int
    batches: tuple[Batch, ...]

    @property
    def mesh(self) -> Mesh | None:
        return self.batches[0].mesh


def values_of(network: Network) -> Values:
    pattern = network._pattern
    entries, weights = _joined(network.A_values, network.B_values), _joined(network.Q, network.R)
    rows = np.append(pattern.rows, np.int32(0))
    return Values(entries, rows, pattern.starts, weights, pattern.states)


def problem_of(network: Network, layout: Layout, mesh: Mesh | None) -> NetworkProblem:
    pattern, values = layout.pattern, values_of(network)
    batches = tuple(batch_of(layout, group, mesh) for group in layout.groups)
    taps = layout.locality.taps
    return NetworkProblem(values, network.noise, pattern.nodes, pattern.node_count, taps, batches)


@compiled
def _joined(first: Array, second: Array) -> Array:
    """A last zero keeps it from being empty, which a gather refuses."""
    return jnp.concatenate([first, second, jnp.zeros(1)])


class Figures(NamedTuple):
    cost: Float[Array, ""]
    status: Int[Array, ""]
    node_costs: Float[Array, " nodes"]
    node_status: Int[Array, " nodes"]
    # The squared cost of a unit disturbance at each state; zero at a node that failed.
    prices: Float[Array, " n"]


@staged
def solve_network(
    problem: NetworkProblem,
    poles: Complex[Array, " count"] | None,
    sections: Sections | None,
    *,
    show: bool,
) -> tuple[list[Filter], StateSpace | None, Figures]:
    batches, shared = problem.batches, (problem.taps, sections)
    fits = [
        for_each_node(_solve_node, problem.values, batch, shared, progress=progress)
        for batch, progress in zip(batches, progress_of("nodes", batches, show), strict=True)
    ]
    filters, costs, statuses = map(list, zip(*fits, strict=True))
    own = [batch.group.own for batch in batches]
    prices = assembled(len(problem.noise), own, costs, problem.mesh)
    basis = basis_of(sections)
    verified = check_responses(*constant((problem, basis, filters, prices)), show=show)
    return filters, basis, _figures(problem, constant(poles), prices, statuses, verified)


def _solve_node(problem: LocalProblem, shared: tuple[int, Sections | None], _: None) -> Fit:
    taps, sections = shared
    optimum = local_optimum(problem, taps)
    if sections is None:
        response, costs, status = optimum.filter(), optimum.costs, optimum.status
    else:
        response, costs, status = fit(prepare_fitting(optimum), sections)
    own_units, works = optimum.units[: len(costs)], status == Status.SUCCESS
    response = response.scaled(optimum.units, 1 / own_units)
    response = jax.tree.map(lambda part: jnp.where(works, part, jnp.nan), response)
    return Fit(response, jnp.where(works, costs / own_units**2, 0), status)


def check_responses(
    problem: NetworkProblem,
    basis: StateSpace | None,
    filters: list[Filter],
    prices: Array,
    *,
    show: bool = False,
) -> list[Bool[Array, " nodes"]]:
    values, batches = problem.values, problem.batches
    bars = progress_of("checks", batches, show)
    return [
        for_each_node(is_verified, values, batch, basis, (own, _at_rows(prices, batch.group)), bar)
        for batch, own, bar in zip(batches, filters, bars, strict=True)
    ]


@compiled
def _at_rows(prices: Array, group: Group) -> Array:
    return picked(prices, jnp.hstack([group.states, group.boundary]))


@compiled
def _figures(
    problem: NetworkProblem,
    poles: Complex[Array, " count"] | None,
    prices: Float[Array, " n"],
    statuses: list[Array],
    verified: list[Array],
) -> Figures:
    def by_node(values: Array) -> Array:
        return jax.ops.segment_sum(values, problem.nodes, problem.node_count)

    def of_groups(parts: list[Array]) -> Array:
        nodes = [batch.group.nodes for batch in problem.batches]
        return assembled(problem.node_count, nodes, parts, problem.mesh)

    noise, solved = problem.noise, of_groups(statuses)
    node_status = first_failure(
        (by_node(1 * ~jnp.isfinite(noise)) > 0, Status.NOT_FINITE),
        (by_node(1 * (noise < 0)) > 0, Status.BAD_WEIGHTS),
        *pole_faults(poles),
        (solved != Status.SUCCESS, solved),
        (of_groups([1 * ~part for part in verified]) > 0, Status.INACCURATE),
    )
    status = first_failure(*((jnp.any(node_status == cause), cause) for cause in FAILURES))
    squares = by_node(noise * prices)
    return Figures(
        cost=jnp.where(status == Status.SUCCESS, safe_sqrt(squares.sum()), jnp.inf),
        status=status,
        node_costs=jnp.where(node_status == Status.SUCCESS, safe_sqrt(squares), jnp.inf),
        node_status=node_status,
        prices=prices,
    )
