"""The solver's state, the test for its end, and the continuation between its rounds."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.tolerances import half_precision, least_share, resolution
from .._parameterization.spa import Coordinates
from .._problem.functions import SampledPeak
from .._status import Status, first_failure
from .._systems.statespace import with_fields
from .._tracing.control import Count, Flag, select
from .objective import Estimate, Objective
from .options import Continuation, SolverOptions

MAX_ROUNDS = 48
# Specifications count as infeasible once no design within this factor of the cost can meet them.
PROOF_FACTOR = 1e4
# While a limit is violated, each round divides the smoothing and multiplies the penalty by these.
_SHARPER, _STIFFER = 2, 5


def feasibility() -> float:
    """The violation, relative to a specification's size, that counts as rounding."""
    return half_precision()


class State(eqx.Module):
    """All that a solve needs in order to go on. Costs are in units of the objective's `scale`."""

    # Where the last descent ended: a minimum for this continuation and these working sets.
    theta: Coordinates
    continuation: Continuation
    working: tuple[Any, ...]
    value: Float[Array, ""]
    estimate: Estimate
    # The highest gains that are known, and the best lower bound.
    peaks: tuple[SampledPeak | None, ...]
    bound: Float[Array, ""]
    # What the next round starts from.
    next_continuation: Continuation
    next_working: tuple[Any, ...]
    optimizer_state: Any
    rounds: Count
    steps: Count
    # Steps, cost and lower bound after each round; the last row repeats.
    history: Float[Array, "rounds 3"]
    status: Count
    finished: Flag


def terminate(objective: Objective, state: State, options: SolverOptions) -> State:
    """The state with its status, and with the continuation for the next round."""
    now, bound = state.continuation, state.bound
    values = objective.values_at(state.peaks, state.estimate)
    cost, met = objective.cost(state.theta, values), objective.violation(values) <= feasibility()
    refuted = objective.refutes(cost, bound)
    closed = jnp.maximum(cost - bound, 0) <= objective.allowed_gap(cost, options.tol)
    solved = met & ~refuted & closed
    infeasible = ~met & (bound > PROOF_FACTOR * jnp.maximum(cost, 1))
    out_of_steps = state.steps >= options.max_steps
    exhausted = out_of_steps | (state.rounds >= MAX_ROUNDS)
    stalled = ~jnp.isfinite(state.value) | (now.penalty * resolution() > 1)
    stalled |= now.smoothing < least_share()
    finished = solved | exhausted | infeasible | stalled

    last = options.schedule.last
    arrived = (now.smoothing <= last.smoothing) & (now.penalty >= last.penalty)
    scheduled = Continuation(
        jnp.maximum(now.smoothing / _SHARPER, last.smoothing),
        jnp.minimum(now.penalty * _STIFFER, last.penalty),
    )
    finished, solved, following = select(
        options.schedule.scale > 0,
        (arrived | exhausted, met, scheduled),
        (finished, solved, _tightened(objective, now, state.estimate, options.tol)),
    )
    # A round that was cut short goes on when the state is resumed.
    following = select(out_of_steps, now, following)
    status = first_failure(
        (solved, Status.SUCCESS),
        (infeasible, Status.INFEASIBLE),
        (~met, Status.SPECIFICATIONS_NOT_MET),
        (out_of_steps, Status.MAX_STEPS),
        (True, Status.STALLED),
    )
    # A refuted bound is dropped, and the next round proves one afresh.
    bound = jnp.where(met & refuted, 0, bound)
    later, row = jnp.arange(MAX_ROUNDS) >= state.rounds - 1, jnp.stack([state.steps, cost, bound])
    history = jnp.where(later[:, None], row[None], state.history)
    ending = {"status": status, "finished": finished, "next_continuation": following}
    return with_fields(state, bound=bound, history=history, **ending)


def _tightened(
    objective: Objective, now: Continuation, estimate: Estimate, tol: Array
) -> Continuation:
    violated = objective.violation(estimate.values) > feasibility()
    # The smoothing's share of the gap falls about in proportion to it.
    share = (estimate.cost - estimate.lagrangian) / (tol * estimate.cost)
    shrink = jnp.where(violated, _SHARPER, jnp.where(share > 0.4, jnp.clip(4 * share, 2, 8), 1))
    return Continuation(now.smoothing / shrink, now.penalty * jnp.where(violated, _STIFFER, 1))
