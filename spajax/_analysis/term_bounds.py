"""Poses a design's H2 and H∞ terms for the relaxation over all controllers."""

import functools
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._bounds.compression import InnerForm
from .._bounds.least_norms import least_norm, unavoidable_gain
from .._bounds.several_terms import RelaxedTerm, bound_for_terms
from .._design.arguments import DEFAULT_TOL
from .._design.central import candidate_poles, leja_points
from .._design.refitting import open_loop_poles, with_open_loop_poles
from .._linalg.tolerances import agreement
from .._parameterization.output_feedback import output_feedback, with_kalman_filter
from .._parameterization.state_feedback import state_feedback
from .._parameterization.youla import Youla
from .._poles.sections import sections_of, within
from .._problem.norms import Norm
from .._problem.problem import Problem
from .._problem.term import ClosedLoop
from .._riccati.level_search import Weights
from .._riccati.synthesis import Synthesis, synthesize
from .._status import Status
from .._systems.arguments import on_host
from .._systems.connect import control_path, disturbance_path, subplant
from .._systems.plant import Plant
from .._systems.statespace import series, static_gain, system_of, with_fields
from .._tracing.control import Flag, Number, numbers, select, staged, when
from .._tracing.programs import compiled


@staged
def bound_of_terms(
    problem: Problem, poles: Complex[Array, " own"], count: int, attained: Number
) -> Number:
    """With a basis of `count` poles, which starts from the design's own. See `bound_for_terms`."""
    xp, zero = numbers(), np.float64(0)

    def is_out_of_reach() -> Flag:
        limits, plant = problem.terms.norm_bounds, problem.plant
        return xp.array([least_norm(own, plant) > own.bound for own in limits]).any()

    def relaxed() -> Number:
        used, one = _used_part(problem), np.float64(1)
        lqg = synthesize(used, Weights(one, None), np.float64(DEFAULT_TOL), nominal=True)
        youla, is_stable = _around_lqg(problem, used, lqg)
        posed = _posed(problem, youla, lqg, candidate_poles(used, lqg), poles, count)
        peaks = [own for own in posed[1] if own.is_hinf]
        excess = [on_host(unavoidable_gain(own.form)) / on_host(own.number) for own in peaks]
        is_fixed = (xp.array(excess) > 1 + agreement()).any()
        known = xp.where(is_stable & is_fixed, np.inf, zero)[()]
        bounded = functools.partial(bound_for_terms, *posed, attained)
        return when(is_stable & ~is_fixed, bounded, known, usual=True)

    # One limit that no controller meets is proven best by its own Riccati equations.
    fails = np.False_
    if problem.terms.norm_bounds:
        fails = when(attained == np.inf, is_out_of_reach, np.False_)
    bound = when(~fails, relaxed, zero + np.inf, usual=True)
    # A bound above a cost that was attained shows a fault, and does not count.
    return select(bound <= attained * (1 + agreement()), xp.minimum(bound, attained), zero)


@compiled
def _used_part(problem: Problem) -> Plant:
    """The entries of z and w that some term reads."""
    terms = problem.terms.costs + problem.terms.norm_bounds
    chosen = [term._channels(problem.plant) for term in terms]
    outputs = sorted({index for own in chosen for index in own.outputs})
    inputs = sorted({index for own in chosen for index in own.inputs})
    return subplant(problem.plant, tuple(outputs), tuple(inputs))


def _around_lqg(problem: Problem, used: Plant, lqg: Synthesis) -> tuple[Youla, Flag]:
    """The design's own nominal controller may be unstable, and Q then misses some others."""
    plant, target, weight, _ = problem
    if plant.Cy is None:
        return state_feedback(plant, target, weight, lqg.controller), lqg.found
    youla = output_feedback(used, target, weight, None)
    loop = with_kalman_filter(youla, lqg.lqg, lqg.found, given=False)
    works = (loop.status == Status.SUCCESS) & (loop.decay_steps < np.inf)
    return with_fields(loop.youla, plant=plant), works


@compiled
def _posed(
    problem: Problem, youla: Youla, lqg: Synthesis, candidates: Array, poles: Array, count: int
) -> tuple[list[RelaxedTerm], list[RelaxedTerm], Array, Array]:
    """The costs, the limits, the poles that every basis keeps, and the first of the others."""
    loop = ClosedLoop(youla, sections_of(poles[:0]), (), 0, False)

    def relaxed(term: Norm, number: Number) -> RelaxedTerm:
        system = term._system(loop)
        left = series(static_gain(lqg.lqg.control.directions), control_path(system.nominal))
        right = series(system.innovation, static_gain(youla.whiten))
        if problem.plant.Cy is None:
            # The state shows w one sample late.
            seen, size = right.D, len(right.D)
            # An image sees it at once too, and then has the factor z + 1.
            now = None if problem.plant._image is None else seen
            right = system_of(jnp.zeros((size, size)), seen, jnp.eye(size), now)
        form = InnerForm(disturbance_path(system.nominal), left, right, lqg.cost)
        return RelaxedTerm(form, term._is_hinf, number, problem.plant._image is not None)

    costs = [relaxed(cast(Norm, term), term._factor()) for term in problem.terms.costs]
    limits = [relaxed(term, term.bound) for term in problem.terms.norm_bounds]
    # Every closed loop has a fixed value at an unstable pole or zero. The basis sees that only if
    # it has the mirror image, which LQG has for each zero.
    mirrored = within(open_loop_poles(problem.plant), 1 - agreement())
    needed = jnp.append(candidates[: len(candidates) // 2], mirrored)
    kept = min(len(needed), count // 2)
    others = jnp.append(with_open_loop_poles(problem, candidates), jnp.nan_to_num(poles))
    places = ((needed, kept), (others, count - kept))
    kept, others = (leja_points(own, size, np.int_(size)) for own, size in places)
    return costs, limits, kept, others
