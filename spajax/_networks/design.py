"""The `design_local` function."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from .._design.arguments import as_learning, warn_of_float32
from .._design.values import check_known_poles
from .._poles.selection import as_poles
from .._poles.sets import PoleSet, fixed_poles
from .._solvers.learning import Learning, PoleHistory
from .._status import Status, raise_on_failure
from .._systems.arguments import on_device
from .._systems.statespace import StateSpace
from .._tracing.derivatives import with_derivative
from .._tracing.failures import guarded
from .._tracing.known import is_concrete
from .._tracing.settings import entry_point
from .batches import as_mesh
from .controller import DistributedController
from .filters import Filter
from .layout import check_size, layout_of
from .learning import learn_network_poles, moving_cost
from .neighbourhoods import as_locality
from .network import Network
from .responses import Responses
from .result import LocalDesign
from .solving import Figures, NetworkProblem, problem_of, solve_network


@entry_point
def design_local(
    network: Network,
    poles: Any = None,
    *,
    radius: int,
    input_radius: int | None = None,
    speed: float = math.inf,
    learn_poles: bool | Learning = False,
    mesh: Mesh | None = None,
    progress: bool = False,
    throw: bool = True,
) -> LocalDesign:
    """Minimizes the H2 cost over the state feedback under which every disturbance stays local.

    Args:
        network: The `Network`.
        poles: Those of Φx and Φu, after the ones at zero that a finite speed adds. `[0] * T` is
            FIR synthesis. None gives the optimum over all responses.
        radius: The most hops from a disturbance at which a state may respond.
        input_radius: The same for the inputs; `radius + 1` by default.
        speed: The hops that a response may spread in one sample.
        learn_poles: True or a `Learning` moves the poles, which all nodes share.
        mesh: A `jax.sharding.Mesh`, over all of whose devices the nodes are spread.
        progress: Shows a progress bar, which calls back to the host.
        throw: Raises `DesignError` on failure. If False, read `node_status`.

    Returns:
        A `LocalDesign`, with the distributed controller and its cost.

    Example:
        >>> A = 0.8 * np.eye(6) + 0.3 * (np.eye(6, k=1) + np.eye(6, k=-1))
        >>> design = spajax.design_local(spajax.Network(A, np.eye(6)), radius=1)
        >>> print(f"{design.cost:.3f}", design.controller.node(0).neighbours)
        3.010 (1, 2)
    """
    warn_of_float32()
    _check_network(network)
    locality, mesh = as_locality(radius, input_radius, speed), as_mesh(mesh)
    poles = None if poles is None else as_poles(poles, finite=False)
    if throw:
        check_known_poles(poles, network.dt)
    learning = as_learning(learn_poles, poles)
    if learning is not None and (poles is None or not len(poles)):
        raise ValueError("learn_poles needs poles to start from. Pass some, as spajax.spiral(2).")
    hosts = 1 if mesh is None else len({device.process_index for device in mesh.devices.flat})
    check_size(network._pattern, locality, 0 if poles is None else len(poles), hosts)

    layout = layout_of(network._pattern, locality, 1 if mesh is None else mesh.size)
    problem = problem_of(network, layout, mesh)
    solve = functools.partial(_solve, learning=learning, show=bool(progress))
    filters, basis, figures, chosen, history = guarded(solve, _succeeded, problem, poles)
    responses = Responses(problem.batches, filters, basis, layout.pattern.inputs)
    controller = DistributedController(responses, layout, network.dt)
    figures = Figures(*map(on_device, figures))
    result = LocalDesign(*figures, network, controller, chosen, history)
    return raise_on_failure(result) if throw else result


class _Solution(NamedTuple):
    filters: list[Filter]
    basis: StateSpace | None
    figures: Figures
    poles: PoleSet | None
    history: PoleHistory | None = None


def _solve(
    problem: NetworkProblem, poles: Array | None, *, learning: Learning | None, show: bool
) -> _Solution:
    if learning is None or poles is None:
        chosen = None if poles is None else fixed_poles(poles)
        sections = None if chosen is None else chosen.sections()
        return _Solution(*solve_network(problem, poles, sections, show=show), chosen)
    moving, held, history = learn_network_poles(problem, poles, learning, show=show)
    filters, basis, figures = solve_network(problem, poles, moving.sections(), show=show)
    cost = with_derivative(figures.cost, moving_cost, (problem, held))
    return _Solution(filters, basis, figures._replace(cost=cost), moving, history)


def _succeeded(solved: _Solution) -> Array:
    return solved.figures.status == Status.SUCCESS


def _check_network(network: Any) -> None:
    if not isinstance(network, Network):
        raise TypeError(
            f"network is a {type(network).__name__}. Build one with spajax.Network(A, B)."
        )
    if any(leaf.ndim > 1 for leaf in jax.tree.leaves(network)):
        raise ValueError("network is a batch. Design each member with jax.vmap.")
    if is_concrete(network) and network.Q.dtype != jnp.result_type(float):
        raise ValueError("network was built before jax_enable_x64 changed. Set that first.")
