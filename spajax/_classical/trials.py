"""Riccati designs for one plant from one start: the optimum, or else a regularized one.

Where a zero on the circle leaves no optimum, the regulators stop earlier and earlier, which
moves their poles inward, for as long as the cost allows.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from .._systems.fragility import rounding_of_zero
from .._systems.plant import Plant
from .._systems.statespace import StateSpace
from .._tracing.control import Count, Flag, Number, numbers, repeat, select, staged, when, zeros
from .._tracing.programs import compiled
from .bisection import bracket
from .levels import Level
from .problem import Regulated, regulated, sides, unregulated
from .regulator import MAX_STEPS
from .start import Approach
from .tuning import Task, Tuned, Weights, h2_controller, h2_despite_rounding, tune, untuned

# Each retreat stops this many steps earlier, which quadruples a simple zero's margin.
_RETREAT = 2
# From the last clear step, these lead to a margin of about 4e-6 in float64.
_RETREATS_TO_SAFETY = 6
# A loop that is first sound only beyond those has huge transients, and is barely so: its powers
# overflow in plain arithmetic. So many more retreats may add this share to its cost.
_ESCAPES, _ESCAPE_SHARE = 2, 7e-4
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
    # As measured, with what rounding may add. Infinite if there is no sound controller.
    cost: Number
    limit: Number
    retreats: Count


class Outcome(NamedTuple):
    best: Trial
    # Whether the optimum exists and is clearly stable.
    regular: Flag
    stabilized: Flag
    # On the optimum of this plant and approach; NaN if none was proven.
    bound: Number


def no_outcome(plant: Plant) -> Outcome:
    start = unregulated(plant)
    trial = Trial(start, *untuned(plant, start), np.int_(0))
    return Outcome(trial, np.False_, np.False_, np.float64(np.nan))


class _Retreat(NamedTuple):
    number: Count
    continues: Flag
    # The sides that retreat, and the steps from which they do.
    singular: Bool[Array, " sides"]
    stops_short: Bool[Array, " sides"]
    clear_steps: Int[Array, " sides"]
    # The cost that a trial is compared with, and how many in a row have been dearer.
    reference: Number
    dearer: Count
    last_escape: Count
    outcome: Outcome


@staged
def run_trials(
    plant: Plant,
    weights: Weights,
    tol: Number,
    approach: Approach,
    designing: Flag,
    *,
    nominal: bool,
) -> Outcome:
    """Unless `designing`, only the bound is sought."""
    xp = numbers()

    def attempt(state: _Retreat) -> _Retreat:
        first, outcome = state.number == 0, state.outcome
        # A side that stops short of a multiple zero is safe already, and waits for the other.
        retreats = xp.maximum(state.number - 1 - _RETREATS_TO_SAFETY * state.stops_short, 0)
        earlier = xp.maximum(state.clear_steps - _RETREAT * retreats, 1)
        steps = xp.where(state.singular, earlier, MAX_STEPS)
        start, convergence = regulated(plant, steps, approach)
        usable = xp.where(first, convergence.optimal, convergence.stabilized).all()
        tuned, bound = _solve(plant, start, weights, usable, designing)
        tuned = tuned._replace(cost=tuned.cost * (1 + convergence.fragility.sum()))
        works = xp.isfinite(tuned.cost)

        # Where the optimum is zero all the cost is the regularization's, so safety alone decides.
        unsafe = (outcome.best.retreats > 0) & (state.number <= _RETREATS_TO_SAFETY)
        vanishing = unsafe & works & (tuned.cost > _STEEP * state.reference)
        reference = xp.where(vanishing, tuned.cost, xp.minimum(state.reference, tuned.cost))
        barely = works & xp.isinf(state.reference) & (state.number > _RETREATS_TO_SAFETY)
        last_escape = xp.where(barely, state.number + _ESCAPES, state.last_escape)
        share = xp.maximum(tol / 2, xp.where(state.number <= last_escape, _ESCAPE_SHARE, 0))
        affordable = works & (tuned.cost <= reference * (1 + share))
        dearer = xp.where(affordable, 0, state.dearer + works)

        best = select(affordable | first, Trial(start, *tuned, state.number), outcome.best)
        regular, stabilized = convergence.regular, convergence.stabilized.all()
        posed = Outcome(best, regular.all(), stabilized, xp.where(usable, bound, np.nan))
        singular = xp.where(first, ~regular, state.singular)
        clear_steps = xp.where(first, convergence.clear_steps, state.clear_steps)
        continues = (singular & (steps > 1)).any() & (clear_steps > 0).all() & (dearer < _PATIENCE)
        if nominal:
            is_safe = state.number >= xp.maximum(_RETREATS_TO_SAFETY, last_escape)
            continues &= xp.isinf(reference) | ~is_safe
        return _Retreat(
            number=state.number + 1,
            continues=continues & designing,
            singular=singular,
            stops_short=xp.where(first, convergence.stops_short, state.stops_short),
            clear_steps=clear_steps,
            reference=reference,
            dearer=dearer,
            last_escape=last_escape,
            outcome=select(first, posed, outcome._replace(best=best)),
        )

    nothing, zero, none = no_outcome(plant), np.int_(0), zeros(sides(plant), int)
    neither, cost = none > 0, nothing.best.cost
    start = _Retreat(zero, np.True_, neither, neither, none, cost, zero, zero, nothing)
    return repeat(lambda state: state.continues, attempt, start).outcome


def _solve(
    plant: Plant, start: Regulated, weights: Weights, usable: Flag, designing: Flag
) -> tuple[Tuned, Number]:
    """A level with its cost, which is infinite unless `designing`, and a bound on the optimum."""
    penalized, least_h2 = _penalized(plant, start)
    task, nothing, zero = (
        Task(plant, penalized, start, weights),
        untuned(plant, start),
        np.float64(0),
    )

    def search() -> tuple[Tuned, Number]:
        # ‖T‖₂ ≤ √rank·‖T‖∞.
        floor = least_h2 / min(plant.Dzw.shape) ** 0.5
        infeasible, feasible = bracket(penalized, start, floor)
        tunable = designing & (feasible < np.inf)
        return when(tunable, lambda: tune(task, feasible), nothing, usual=True), infeasible

    if weights.hinf is None:
        tuned = nothing._replace(controller=h2_controller(task))
        least_hinf, designed = None, usable & designing
    else:
        tuned, least_hinf = when(usable, search, (nothing, zero), usual=True)
        designed = tuned.cost < np.inf
    h2 = when(
        designed, lambda: h2_despite_rounding(plant, tuned.controller), nothing.cost, usual=True
    )
    cost = weights.cost(h2, None) if weights.hinf is None else tuned.cost
    sound = tuned._replace(cost=select(h2 < np.inf, cost, nothing.cost))
    vanishes = least_h2 <= _AMPLIFIED * rounding_of_zero(plant)
    return sound, select(vanishes, zero, weights.cost(least_h2, least_hinf))


@compiled
def _penalized(plant: Plant, start: Regulated) -> tuple[Plant, Array]:
    """With its H2 optimum."""
    penalized = start.penalized(plant)
    return penalized, start.least_h2(penalized)
