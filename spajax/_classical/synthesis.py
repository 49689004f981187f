"""The best Riccati controller of any plant, and a lower bound over all controllers.

A regular problem takes one trial. Otherwise further plans are tried, as far as they are needed:

- another start, if there is no optimum;
- weights on the inputs, if rounding spoils every controller so far;
- plants with the zeros moved inside the circle, if there is no bound. That can only lower the
  optimum, so their bound holds for the problem as posed.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linalg.tolerances import agreement
from .._systems.plant import Plant
from .._systems.statespace import StateSpace
from .._tracing.control import Count, Flag, Number, numbers, repeat, select, staged, when
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .motion import moving_controller
from .problem import Regulated, regulated, sides
from .regulator import MAX_STEPS
from .start import Approach
from .trials import Outcome, no_outcome, run_trials
from .tuning import Weights


class _Plan(NamedTuple):
    """An `Approach`, and a relaxation of the plant. Each field may also hold a column of plans."""

    through_sensors: Any = False
    bluntness: Any = 0.0
    # Relaxes T(z) to T(z + a·z + b·(z − 1)). The term in b leaves z = 1 alone, near which a finely
    # sampled plant has all its dynamics.
    a: Any = 0.0
    b: Any = 0.0


# Within each kind, the mildest comes first.
_PLANS = (
    _Plan(),
    _Plan(through_sensors=True),
    *(_Plan(bluntness=10.0**k) for k in range(-8, 0)),
    *(
        _Plan(a=share * b, b=b)
        for b in (1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2)
        for share in (0, 1e-3, 1)
    ),
)
_COLUMNS = _Plan(*(np.array(column) for column in zip(*_PLANS, strict=True)))


class Synthesis(NamedTuple):
    start: Regulated
    controller: StateSpace
    found: Flag
    regularized: Flag
    cost: Number
    # Zero if none was proven. Otherwise `bounding_plan` is the plan that proved it.
    lower_bound: Number
    bounding_plan: Count


class _Search(NamedTuple):
    # The next plan; none is left at len(_PLANS).
    plan: Count
    outcome: Outcome
    blunted: Flag
    bounding_plan: Count

    def has_bound(self) -> Flag:
        """A bound above a cost that was attained shows a fault, and does not count."""
        cost = self.outcome.best.cost
        return (cost < np.inf) & (self.outcome.bound <= cost * (1 + agreement()))


@staged
def synthesize(plant: Plant, weights: Weights, tol: Number, *, nominal: bool = False) -> Synthesis:
    """Regularization may add `tol` to the cost. Only the controller carries a derivative.

    A `nominal` controller is one to build on. It needs no bound, and is regularized no more than
    safety takes, so that its innovation stays all but white.
    """
    varying, (plant, weights, tol) = (plant, weights), constant((plant, weights, tol))
    xp = numbers()

    def attempt(state: _Search) -> _Search:
        posed, approach, as_given = _following(state.plan, plant)
        new = run_trials(posed, weights, tol, approach, as_given, nominal=nominal)
        blunt = approach.bluntness > 0
        proves = ~blunt & ~xp.isnan(new.bound)

        old, cost = state.outcome, new.best.cost
        safer = (new.best.retreats > old.best.retreats) & (cost <= old.best.cost * (1 + tol / 2))
        better = (cost < old.best.cost * (1 - tol)) | safer | (state.plan == 0)
        outcome = Outcome(
            best=select(better, new.best, old.best),
            regular=old.regular | (new.regular & ~blunt & as_given),
            stabilized=old.stabilized | new.stabilized,
            bound=xp.where(proves, new.bound, old.bound),
        )
        bounding_plan = xp.where(proves, state.plan, state.bounding_plan)
        state = _Search(state.plan, outcome, xp.where(better, blunt, state.blunted), bounding_plan)

        found = xp.isfinite(outcome.best.cost)
        needed = _COLUMNS.through_sensors & ~(found & outcome.regular)
        needed |= (_COLUMNS.bluntness > 0) & ~found & outcome.stabilized
        if not nominal:
            needed |= (_COLUMNS.b > 0) & found & ~state.has_bound()
        order = xp.arange(len(_PLANS))
        return state._replace(
            plan=xp.min(xp.where(needed & (order > state.plan), order, len(order)))
        )

    first = _Search(np.int_(0), no_outcome(plant), np.False_, np.int_(0))
    end = repeat(lambda state: state.plan < len(_PLANS), attempt, first)
    best = end.outcome.best
    return Synthesis(
        start=best.start,
        controller=moving_controller(*varying, best),
        found=xp.isfinite(best.cost),
        regularized=end.blunted | (best.retreats > 0),
        cost=best.cost,
        lower_bound=select(end.has_bound(), end.outcome.bound, np.float64(0)),
        bounding_plan=end.bounding_plan,
    )


@staged
def bounding_problem(plant: Plant, synthesis: Synthesis) -> tuple[Plant, Regulated]:
    """The plant, relaxed if its `lower_bound` needed that, and its exactly optimal regulators."""
    posed, approach, _ = _following(synthesis.bounding_plan, plant)
    return posed, regulated(posed, numbers().full(sides(plant), MAX_STEPS), approach)[0]


def _following(plan: Count, plant: Plant) -> tuple[Plant, Approach, Flag]:
    """What a plan solves and how, and whether that is the plant as given."""
    through_sensors, bluntness, a, b = (numbers().asarray(column)[plan] for column in _COLUMNS)
    posed = when(b > 0, lambda: _relaxed(plant, a, b), plant)
    return posed, Approach(through_sensors, bluntness), b == 0


@compiled
def _relaxed(plant: Plant, a: Array, b: Array) -> Plant:
    """The plant with z + a·z + b·(z − 1) for z.

    That maps the outside of the circle into itself and keeps infinity, so it raises neither norm
    of any closed loop (by the maximum principle, and by Littlewood's subordination theorem).
    """
    stretch = 1 + a + b
    A = plant.A - (a * plant.A + b * (plant.A - jnp.eye(len(plant.A)))) / stretch
    return eqx.tree_at(
        lambda P: (P.A, P.B, P.Bw), plant, (A, plant.B / stretch, plant.Bw / stretch)
    )
