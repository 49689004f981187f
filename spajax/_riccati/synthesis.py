"""The best Riccati controller of any plant, and a lower bound over all controllers.

    h2·(least H2 norm) + hinf·(least H∞ norm)  ≤  any cost

A regular problem takes one candidate, and `regularization.py` says which follow. Where the optimum
does not exist, the bound comes from the plant with z + a·z + b·(z − 1) for z. That maps the outside
of the circle into itself and keeps infinity, so it raises neither norm of any closed loop (by the
maximum principle, and by Littlewood's subordination theorem).

That map would move an image's z = −1, on which its H2 norm rests. There the bound is the discrete
one of an image at a far higher rate β, whose H2 norm is √(2/β) times that of T·β/(s + β).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linalg import lapack
from .._linalg.safe import or_one
from .._systems.plant import Plant
from .._systems.plant_image import at_higher_rate, has_fixed_feedthrough, with_free_feedthrough
from .._systems.rounding import rounding_of_zero
from .._systems.statespace import StateSpace, with_fields
from .._tracing.control import Count, Flag, Number, numbers, repeat, select, staged, when
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .bisection import bracket
from .derivative import moving_controller
from .game import fixed_feedthrough
from .level_search import (
    LevelDesign,
    LevelProblem,
    Weights,
    best_level,
    h2_controller,
    no_design,
    under_rounding,
)
from .lqg import Lqg, lqg_design, sides
from .regularization import Candidate, Search, Setting, advanced, begin_search, judged, setting_at
from .regulator import MAX_STEPS, Convergence
from .stabilizing import AddedWeight

# Large gains amplify rounding. An optimum within this factor of it proves no bound but zero.
_AMPLIFIED = 1e3


class Synthesis(NamedTuple):
    lqg: Lqg
    controller: StateSpace
    found: Flag
    regularized: Flag
    cost: Number
    # Zero if none was proven. Otherwise `bounding_row` is the setting that proved it.
    lower_bound: Number
    bounding_row: Count


@staged
def synthesize(plant: Plant, weights: Weights, tol: Number, *, nominal: bool = False) -> Synthesis:
    """Regularization may add `tol` to the cost. Only the controller carries a derivative.

    A `nominal` controller is one to build on, and needs no bound.
    """
    plant = with_free_feedthrough(plant) if weights.h2 is None else plant
    varying, (plant, weights, tol) = (plant, weights), constant((plant, weights, tol))
    xp = numbers()

    def attempt(state: Search) -> Search:
        setting, is_first = setting_at(state.row), state.backoffs == 0
        posed, lqg, end = _lqg_for(plant, setting, state.steps())
        usable = xp.where(is_first, end.optimal, end.stabilized).all()
        design, bound = _measured(posed, lqg, weights, tol, usable, setting.b)
        design = design._replace(cost=design.cost * (1 + end.sensitivity.sum()))
        # Only the optimum of a plant with no added cost bounds the problem.
        is_exact = is_first & (setting.on_inputs == 0)
        proves = is_exact & usable & ~xp.isnan(bound)
        state = state._replace(
            end=select(is_first, end, state.end),
            stabilized=state.stabilized | end.stabilized.all(),
            regular=state.regular | (is_exact & (setting.b == 0) & end.regular.all()),
            bound=xp.where(proves, bound, state.bound),
            bounding_row=xp.where(proves, state.row, state.bounding_row),
        )
        state = judged(state, Candidate(state.row, state.backoffs, state.alone, lqg, design), tol)
        return advanced(state, wants_bound=not nominal, by_sides=plant._image is not None)

    end = repeat(Search.is_unfinished, attempt, begin_search(plant))
    best = end.best
    return Synthesis(
        lqg=best.lqg,
        controller=moving_controller(*varying, best.lqg, best.design),
        found=xp.isfinite(best.design.cost),
        regularized=(setting_at(best.row).on_inputs > 0) | (best.backoffs > 0),
        cost=best.design.cost,
        lower_bound=select(end.has_bound(), end.bound, np.float64(0)),
        bounding_row=end.bounding_row,
    )


@staged
def bounding_problem(plant: Plant, synthesis: Synthesis) -> tuple[Plant, Lqg]:
    """The plant whose optimum gave its `lower_bound`, with that optimum."""
    steps = numbers().full(sides(plant), MAX_STEPS)
    return _lqg_for(plant, setting_at(synthesis.bounding_row), steps)[:2]


def bounding_rate(synthesis: Synthesis) -> Number:
    """That of the `bounding_problem` of an image, over the image's own."""
    b = setting_at(synthesis.bounding_row).b
    return _rate_factor(numbers().where(b > 0, b, 1))


def _lqg_for(plant: Plant, setting: Setting, steps: Array) -> tuple[Plant, Lqg, Convergence]:
    posed = when(setting.b > 0, lambda: _with_zeros_moved(plant, setting.a, setting.b), plant)
    return posed, *lqg_design(posed, steps, AddedWeight(*setting[:3]))


@compiled
def _with_zeros_moved(plant: Plant, a: Array, b: Array) -> Plant:
    """The term in b leaves z = 1 alone, near which a finely sampled plant has all its dynamics."""
    if has_fixed_feedthrough(plant):
        # A zero must be as much further from −1 there, or rounding would decide the levels.
        plant, b = at_higher_rate(plant, _rate_factor(b)), b * _rate_factor(b)
    stretch = 1 + a + b
    A = plant.A - (a * plant.A + b * (plant.A - jnp.eye(len(plant.A)))) / stretch
    return with_fields(plant, A=A, B=plant.B / stretch, Bw=plant.Bw / stretch)


def _rate_factor(b: Number) -> Number:
    """The bound loses about its inverse, and slow modes lose as many digits as it has."""
    return b**-0.5


def _measured(
    plant: Plant, lqg: Lqg, weights: Weights, tol: Number, usable: Flag, b: Number
) -> tuple[LevelDesign, Number]:
    """A design, whose cost is infinite if `b` moved the zeros, and a bound on the optimum."""
    (penalized, least_h2, floor), nothing = _penalized(plant, lqg, b), no_design(plant, lqg)
    problem, zero, designing = LevelProblem(plant, penalized, lqg, weights), np.float64(0), b == 0

    def search() -> tuple[LevelDesign, Number]:
        infeasible, feasible = bracket(penalized, lqg, floor)
        has_level = designing & (feasible < np.inf)
        design = when(has_level, lambda: best_level(problem, feasible, tol), nothing, usual=True)
        return design, infeasible

    if weights.hinf is None:
        design, least_hinf = nothing._replace(controller=h2_controller(problem)), None
        design = under_rounding(problem, design, usable & designing)
    else:
        design, least_hinf = when(usable, search, (nothing, zero), usual=True)
    vanishes = least_h2 <= _AMPLIFIED * rounding_of_zero(plant)
    return design, select(vanishes, zero, weights.cost(least_h2, least_hinf))


@compiled
def _penalized(plant: Plant, lqg: Lqg, b: Array) -> tuple[Plant, Array, Array]:
    """With its H2 optimum, and a level below its H∞ optimum."""
    penalized = lqg.penalized(plant)
    least = lqg.least_h2(penalized)
    # ‖T‖₂ ≤ √rank·‖T‖∞.
    floor = least / min(plant.Dzw.shape) ** 0.5
    if not has_fixed_feedthrough(plant):
        return penalized, least, floor
    if plant.Cy is None:
        floor = jnp.maximum(floor, (b == 0) * lapack.svd(fixed_feedthrough(plant))[1][0])
    filtered = jnp.sqrt(_rate_factor(or_one(b)) / 2) * least
    return penalized, jnp.where(b > 0, filtered, lqg.least_continuous_h2(penalized)), floor
