"""The level whose central controller has the least cost, as measured on the loop it closes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg.rounding import agreement
from .._linalg.tracing import select
from .._systems.connect import disturbance_path, inject, with_feedthrough
from .._systems.fragility import h2_under_rounding, rounding_of_zero
from .._systems.norms import h2_norm, hinf_norm
from .._systems.plant import Plant
from .._systems.statespace import StateSpace
from .central import central
from .levels import Level, decide, h2_level, precision
from .problem import Regulated

_GOLDEN_STEPS, _GOLDEN_SHARE = 18, 0.381966
# The golden section's range, as −log of the tightness's relative distance from its limit.
_NEAREST = 12.0
# The last of these is more than twice the optimal level.
_MAX_RETREATS = 12


class Weights(NamedTuple):
    """Of the two norms in the cost. None where known to be zero."""

    h2: Float[Array, ""] | None
    hinf: Float[Array, ""] | None

    def cost(self, h2: Array | None, hinf: Array | None) -> Float[Array, ""]:
        pairs = ((self.h2, h2), (self.hinf, hinf))
        return sum(
            (w * norm for w, norm in pairs if w is not None and norm is not None), jnp.zeros(())
        )


class Tuned(NamedTuple):
    level: Level
    controller: StateSpace
    cost: Float[Array, ""]


def _measured(plant: Plant, start: Regulated, weights: Weights, tightness: Array) -> Tuned:
    """The controller is for the penalized plant, and the cost for `plant` itself."""
    penalized = start.penalized(plant)
    level = decide(penalized, start, tightness)
    controller = central(penalized, start, level).controller
    loop = disturbance_path(inject(plant, controller))
    cost = weights.cost(None if weights.h2 is None else h2_norm(loop), hinf_norm(loop))
    return Tuned(level, controller, jnp.where(level.feasible & jnp.isfinite(cost), cost, jnp.inf))


def untuned(plant: Plant, start: Regulated) -> Tuned:
    """A placeholder with an infinite cost."""
    n, p = plant.B.shape
    order, r = (0, n) if plant.Cy is None else (n, len(plant.Cy))
    shapes = ((order, order), (order, r), (p, order), (p, r))
    A, B, C, D = (jnp.zeros(shape) for shape in shapes)
    return Tuned(h2_level(start), StateSpace(A, B, C, D, plant.dt), jnp.full((), jnp.inf, float))


def tune(plant: Plant, start: Regulated, weights: Weights, feasible: Float[Array, ""]) -> Tuned:
    """`feasible` is the lowest level known to be so."""
    search = _near_optimum if weights.h2 is None else _golden_section
    return search(plant, start, weights, feasible)


def h2_despite_rounding(plant: Plant, controller: StateSpace) -> Float[Array, ""]:
    """The loop's H2 norm, or infinity if rounding the controller's entries changes it visibly."""

    exact, rounded = h2_under_rounding(plant, with_feedthrough(plant, controller))
    allowed = agreement() * exact + rounding_of_zero(plant)
    return jnp.where(jnp.abs(rounded - exact) <= allowed, exact, jnp.inf)


def _near_optimum(plant: Plant, start: Regulated, weights: Weights, feasible: Array) -> Tuned:
    """The gains may grow without bound at the optimum, so step back until a level is kept."""
    margin = (2 if plant.Cy is None else 20) * precision()

    def level(retreats: Array) -> Array:
        return feasible * (1 + margin * 4.0**retreats)

    def promising(state: tuple[Array, Tuned]) -> Bool[Array, ""]:
        retreats, best = state
        return (retreats < _MAX_RETREATS) & (weights.cost(None, level(retreats)) < best.cost)

    def retreat(state: tuple[Array, Tuned]) -> tuple[Array, Tuned]:
        retreats, best = state
        trial = _measured(plant, start, weights, 1 / level(retreats))
        return retreats + 1, select(trial.cost < best.cost, trial, best)

    return jax.lax.while_loop(promising, retreat, (jnp.array(0), untuned(plant, start)))[1]


class _Section(NamedTuple):
    """`best` is at `inner`, between the ends `near` and `far`."""

    near: Float[Array, ""]
    far: Float[Array, ""]
    inner: Float[Array, ""]
    best: Tuned


def _golden_section(plant: Plant, start: Regulated, weights: Weights, feasible: Array) -> Tuned:
    def narrow(step: Int[Array, ""], state: _Section) -> _Section:
        near, far, inner, best = state
        # The H2 optimum comes last, so that it wins wherever nothing else is better.
        position = jnp.where(step < _GOLDEN_STEPS, inner + _GOLDEN_SHARE * (far - inner), 0)
        trial = _measured(plant, start, weights, -jnp.expm1(-position) / feasible)
        return select(
            trial.cost < best.cost,
            _Section(inner, far, position, trial),
            _Section(position, near, inner, best),
        )

    zero = jnp.zeros(())
    first = _Section(zero, zero + _NEAREST, zero, untuned(plant, start))
    return jax.lax.fori_loop(0, _GOLDEN_STEPS + 1, narrow, first).best
