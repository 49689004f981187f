"""What a solve leaves for the next one, on a problem that has changed a little.

The descent's variables are the step from the H2 optimum, relative to that optimum's size. So they
change far less with the plant or the poles than the coefficients do, as does the curvature in them.
The further the terms have moved at that point, the wider the smoothing that the solve resumes at.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.safe import all_finite, or_one
from .._parameterization.spa import Coordinates
from .._status import Status
from .._systems.statespace import with_fields
from .._tracing.control import select
from .._tracing.programs import compiled
from .objective import Objective
from .optimizers import Curvature
from .options import Continuation
from .termination import State

# Up to so many times the smoothing, a change is made up soonest with the curvature that is known.
_SMALL_CHANGE = 150
# After a larger one the curvature misleads, and the smoothing starts again from this share of it.
_SMOOTHING_PER_CHANGE = 0.3
# The gap that a wider smoothing leaves may be this share of the tolerance.
_SHARE_OF_TOL = 0.8


class WarmStart(NamedTuple):
    """It holds no bound and no norm that a result relies on, so a wrong one costs only time."""

    # False if the solve failed, or none has run yet.
    is_usable: Bool[Array, ""]
    # θ in the `Objective.variables`.
    variables: Coordinates
    continuation: Continuation
    # The relative gap that this smoothing leaves.
    gap: Float[Array, ""]
    # For each function, the frequencies that the exchange method chose.
    angles: tuple[Float[Array, " _"] | None, ...]
    # The terms' values and weights, which show how far another problem is from this one.
    figures: Float[Array, " figures"]
    # That of BFGS, if it was the optimizer.
    inverse_hessian: Float[Array, "variables variables"] | None


@compiled
def warm_start_of(objective: Objective, state: State) -> WarmStart:
    pairs = zip(objective.functions, state.working, strict=True)
    known = state.optimizer_state
    return WarmStart(
        is_usable=(state.status == Status.SUCCESS) | (state.status == Status.MAX_STEPS),
        variables=objective.variables(state.theta),
        continuation=state.continuation,
        gap=1 - state.estimate.lagrangian / or_one(state.estimate.cost),
        angles=tuple(function.on(working).exchanged() for function, working in pairs),
        figures=jnp.concatenate([state.estimate.values, objective.weights()]),
        inverse_hessian=known.inverse if isinstance(known, Curvature) else None,
    )


def fits(start: WarmStart | None, other: WarmStart) -> bool:
    """Whether both are for as many poles and for the same kinds of terms."""

    def shapes(tree: Any) -> Any:
        return jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)]

    return shapes(start) == shapes(other)


@compiled
def resumed(objective: Objective, fresh: State, start: WarmStart, tol: Array) -> State:
    """`fresh`, unless `start` fits and is nearer than the first smoothing reaches."""
    if not fits(start, warm_start_of(objective, fresh)):
        return fresh
    pairs = zip(objective.functions, start.angles, strict=True)
    working = tuple(function.with_exchanged(own).working_set() for function, own in pairs)
    spa, earlier = objective.response(start.variables), start.continuation
    values = objective.on(working).evaluate(spa, earlier)[1].values
    change = jnp.max(jnp.abs(jnp.concatenate([values, objective.weights()]) - start.figures))
    is_small, known = change <= _SMALL_CHANGE * earlier.smoothing, fresh.optimizer_state
    # The last round overshoots, and BFGS is much quicker at twice its smoothing.
    has_room = (change > earlier.smoothing) & (2 * start.gap < _SHARE_OF_TOL * tol)
    kept = jnp.where(has_room & (not objective.limits), 2, 1) * earlier.smoothing
    smoothing = jnp.where(is_small, kept, _SMOOTHING_PER_CHANGE * change)
    if start.inverse_hessian is not None:
        known = known._replace(inverse=jnp.where(is_small, start.inverse_hessian, 0))
    warm = with_fields(
        fresh,
        theta=spa.theta,
        next_continuation=earlier._replace(smoothing=smoothing),
        next_working=working,
        optimizer_state=known,
    )
    is_near = _SMOOTHING_PER_CHANGE * change <= fresh.continuation.smoothing
    return select(start.is_usable & all_finite((start, values)) & is_near, warm, fresh)
