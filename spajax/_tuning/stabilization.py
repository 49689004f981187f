"""A barrier at the edge of stability, and the method of centres that brings a loop inside it.

    barrier = log tr X        X = AᵀXA + I

Unlike the spectral radius it is smooth, also where modes meet. An unstable loop has a finite one
once the edge is moved out past its modes. So each round descends on that, and draws the edge in.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.safe import all_finite, safe_max
from .._linalg.scaling import Units, balancing_units
from .._linalg.stein import solve_symmetric_stein
from .._linalg.tolerances import least_share
from .._solvers.descent import Point, begin, descend
from .._solvers.optimizers import quasi_newton, state_for_restart
from .._systems.bilinear import rate_for
from .._tracing.control import Count, Flag, Number, repeat
from .family import Case, Family, joined
from .structures import Variables

_MAX_ROUNDS, _EVALUATIONS = 60, 40
# The edge starts this share of the loop's typical rate further out than twice the growth.
_FIRST_SLACK = 0.1
# Each round keeps this share of the distance from the worst mode to the edge.
_KEPT_SLACK = 0.3
# The growth is at a local minimum once the edge has come within this share of it.
_SETTLED = 1e-3
# A centre need only be rough: a descent ends on a step that promises less than this.
_DECREMENT = 1e-2


def stability_barrier(A: Float[Array, "n n"], units: Units) -> Float[Array, ""]:
    """NaN if A is not stable."""
    return jnp.log(jnp.trace(solve_symmetric_stein(units.dynamics(A), jnp.eye(len(A)))))


def units_for(A: Float[Array, "n n"]) -> Units:
    return balancing_units(A - jnp.eye(len(A)))


def typical_rate(A: Float[Array, "n n"]) -> Float[Array, ""]:
    """How far the modes lie from z = 1."""
    rates = lapack.eigvals(A) - 1
    return rate_for(rates, rates)


def _growth(A: Float[Array, "n n"], case: Case) -> Float[Array, ""]:
    """The spectral radius less 1, or the abscissa. On an image, an unstable mode could otherwise
    approach the circle by way of infinite gain. Rounding must not pass for stability."""
    modes = lapack.eigvals(A)
    growth = jnp.abs(modes) - 1
    if case.youla.plant._image is not None:
        growth = ((modes - 1) / (modes + 1)).real
    return jnp.where(all_finite(A), safe_max(growth) + least_share(), jnp.inf)


def _shifted(A: Float[Array, "n n"], edge: Number, case: Case) -> Float[Array, "n n"]:
    """Stable if the `_growth` of A is below `edge`."""
    if case.youla.plant._image is None:
        return A / (1 + edge)
    both = edge * (A + jnp.eye(len(A)))
    return lapack.solve(2 * jnp.eye(len(A)) + both, 2 * A - both)


class _Centring(NamedTuple):
    rounds: Count
    steps: Count
    y: Variables
    curvature: Any
    # A stack for each group.
    growths: list[Array]
    edges: list[Array]


def stabilized(family: Family, x: Variables, scale: Variables) -> tuple[Variables, Number, Count]:
    """With the largest growth, which is negative on success, and the number of evaluations."""
    method = quasi_newton(len(x))

    def dynamics(y: Variables, case: Case) -> Array:
        return family.loop(x + scale * y, case).system.A

    def first_edge(case: Case) -> tuple[Array, Array]:
        A = dynamics(jnp.zeros_like(x), case)
        growth = _growth(A, case)
        return growth, jnp.where(growth < 0, 0, 2 * growth + _FIRST_SLACK * typical_rate(A))

    def observe(point: Point, record: Any) -> tuple[Any, Flag]:
        return record, (joined(point.aux) < 0).all() | (point.decrement < _DECREMENT)

    def centre(state: _Centring) -> _Centring:
        units = family.each(lambda case: units_for(dynamics(state.y, case)))

        def function(y: Variables) -> tuple[Array, list[Array]]:
            def of_one(case: Case, edge: Array, units: Units) -> tuple[Array, Array]:
                A = dynamics(y, case)
                return stability_barrier(_shifted(A, edge, case), units), _growth(A, case)

            barriers, growths = zip(*family.each(of_one, state.edges, units), strict=True)
            return jnp.sum(joined(barriers)), list(growths)

        first = begin(state.y, state.growths, state_for_restart(method, state.curvature, x), None)
        end = descend(function, first, method, observe, np.int_(_EVALUATIONS))
        pairs = zip(end.point.aux, state.edges, strict=True)
        edges = [jnp.maximum(own + _KEPT_SLACK * (edge - own), 0) for own, edge in pairs]
        counts = (state.rounds + 1, state.steps + end.evaluations)
        return _Centring(*counts, end.point.x, end.optimizer_state, end.point.aux, edges)

    def unfinished(state: _Centring) -> Flag:
        growths, edges = joined(state.growths), joined(state.edges)
        may_fall = (growths >= 0) & (edges > growths * (1 + _SETTLED))
        return may_fall.any() & (state.rounds < _MAX_ROUNDS)

    growths, edges = map(list, zip(*family.each(first_edge), strict=True))
    none, y = np.int_(0), jnp.zeros_like(x)
    first = _Centring(none, none, y, method.transformation.init(y), growths, edges)
    end = repeat(unfinished, centre, first)
    return x + scale * end.y, safe_max(joined(end.growths)), end.steps
