"""Riccati designs for one plant from one start: the optimum, or else a regularized one.

Where a zero on the circle leaves no optimum, the regulators stop earlier and earlier, which
moves their poles inward, for as long as the cost allows.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg.tracing import select, when
from .._systems.fragility import rounding_of_zero
from .._systems.plant import Plant
from .._systems.statespace import StateSpace
from .central import central
from .levels import Level, bracket
from .problem import Regulated, regulated, sides
from .regulator import MAX_STEPS
from .start import Approach
from .tuning import Tuned, Weights, h2_despite_rounding, tune, untuned

# Each retreat stops this many steps earlier, which quadruples a simple zero's margin.
_RETREAT = 2
# From the last clear step, these lead to a margin of about 4e-6 in float64.
_RETREATS_TO_SAFETY = 6
# Measured costs are noisy next to the circle, so one dearer trial does not end the retreat.
_PATIENCE = 3
# A cost that grows by this factor in a retreat has an optimum of about zero.
_STEEP = 1.25
# Large gains amplify rounding. An optimum within this factor of it proves no bound but zero.
_AMPLIFIED = 1e3


class Trial(NamedTuple):
    start: Regulated
    level: Level
    controller: StateSpace
    # As measured, and infinite if there is no sound controller.
    cost: Float[Array, ""]
    retreats: Int[Array, ""]


class Outcome(NamedTuple):
    best: Trial
    # Whether the optimum exists and is clearly stable.
    regular: Bool[Array, ""]
    stabilized: Bool[Array, ""]
    # On the optimum of this plant and approach; NaN if none was proven.
    bound: Float[Array, ""]


def no_outcome(plant: Plant) -> Outcome:
    false, zero = jnp.array(False), jnp.zeros(())
    steps = jnp.zeros(sides(plant), int)
    shapes, _ = eqx.filter_eval_shape(regulated, plant, steps, Approach(false, zero))
    start = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return Outcome(Trial(start, *untuned(plant, start), jnp.array(0)), false, false, jnp.nan * zero)


class _Retreat(NamedTuple):
    number: Int[Array, ""]
    continues: Bool[Array, ""]
    # The sides that retreat, and the steps from which they do.
    singular: Bool[Array, " sides"]
    clear_steps: Int[Array, " sides"]
    # The cost that a trial is compared with, and how many in a row have been dearer.
    reference: Float[Array, ""]
    dearer: Int[Array, ""]
    outcome: Outcome


def run_trials(
    plant: Plant,
    weights: Weights,
    tol: Float[Array, ""],
    approach: Approach,
    designing: Bool[Array, ""],
    *,
    nominal: bool,
) -> Outcome:
    """Unless `designing`, only the bound is sought."""

    def attempt(state: _Retreat) -> _Retreat:
        first, outcome = state.number == 0, state.outcome
        earlier = jnp.maximum(state.clear_steps - _RETREAT * (state.number - 1), 1)
        steps = jnp.where(state.singular, earlier, MAX_STEPS)
        start, convergence = regulated(plant, steps, approach)
        usable = jnp.where(first, convergence.optimal, convergence.stabilized).all()
        tuned, bound = _solve(plant, start, weights, usable, designing)
        works = jnp.isfinite(tuned.cost)

        # Where the optimum is zero all the cost is the regularization's, so safety alone decides.
        unsafe = (outcome.best.retreats > 0) & (state.number <= _RETREATS_TO_SAFETY)
        vanishing = unsafe & works & (tuned.cost > _STEEP * state.reference)
        reference = jnp.where(vanishing, tuned.cost, jnp.minimum(state.reference, tuned.cost))
        affordable = works & (tuned.cost <= reference * (1 + tol / 2))
        dearer = jnp.where(affordable, 0, state.dearer + works)

        best = select(affordable | first, Trial(start, *tuned, state.number), outcome.best)
        regular, stabilized = convergence.regular, convergence.stabilized.all()
        posed = Outcome(best, regular.all(), stabilized, jnp.where(usable, bound, jnp.nan))
        singular = jnp.where(first, ~regular, state.singular)
        clear_steps = jnp.where(first, convergence.clear_steps, state.clear_steps)
        continues = (singular & (steps > 1)).any() & (clear_steps > 0).all() & (dearer < _PATIENCE)
        if nominal:
            continues &= jnp.isinf(reference) | (state.number < _RETREATS_TO_SAFETY)
        return _Retreat(
            number=state.number + 1,
            continues=continues & designing,
            singular=singular,
            clear_steps=clear_steps,
            reference=reference,
            dearer=dearer,
            outcome=select(first, posed, outcome._replace(best=best)),
        )

    nothing, zero, none = no_outcome(plant), jnp.array(0), jnp.zeros(sides(plant), int)
    start = _Retreat(zero, jnp.array(True), none > 0, none, nothing.best.cost, zero, nothing)
    return jax.lax.while_loop(lambda state: state.continues, attempt, start).outcome


def _solve(
    plant: Plant, start: Regulated, weights: Weights, usable: Array, designing: Array
) -> tuple[Tuned, Array]:
    """A level with its cost, which is infinite unless `designing`, and a bound on the optimum."""
    penalized, nothing = start.penalized(plant), untuned(plant, start)
    least_h2 = start.least_h2(penalized)

    def search() -> tuple[Tuned, Array]:
        # ‖T‖₂ ≤ √rank·‖T‖∞.
        floor = least_h2 / min(plant.Dzw.shape) ** 0.5
        infeasible, feasible = bracket(penalized, start, floor)
        tunable = designing & jnp.isfinite(feasible)
        return when(tunable, lambda: tune(plant, start, weights, feasible), nothing), infeasible

    if weights.hinf is None:
        tuned = nothing._replace(controller=central(penalized, start, nothing.level).controller)
        least_hinf, designed = None, usable & designing
    else:
        tuned, least_hinf = when(usable, search, (nothing, jnp.zeros(())))
        designed = jnp.isfinite(tuned.cost)
    h2 = when(designed, lambda: h2_despite_rounding(plant, tuned.controller), nothing.cost)
    cost = weights.cost(h2, None) if weights.hinf is None else tuned.cost
    sound = tuned._replace(cost=jnp.where(jnp.isfinite(h2), cost, jnp.inf))
    vanishes = least_h2 <= _AMPLIFIED * rounding_of_zero(plant)
    return sound, jnp.where(vanishes, 0, weights.cost(least_h2, least_hinf))
