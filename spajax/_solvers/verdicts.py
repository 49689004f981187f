"""What a round of the solver has achieved, and how the next should differ."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.tolerances import half_precision, least_share, resolution
from .._objectives.objective import Objective, Progress, Stage
from .._response.family import Coordinates
from .._status import Status, first_failure
from .._systems.norms import Peak
from .._tracing.control import Count, Flag, Number, select
from .effort import Effort

MAX_ROUNDS = 48
# Specifications count as infeasible once no design within this factor of the cost can meet them.
PROOF_FACTOR = 1e4


# While a limit is violated, each round divides the smoothing and multiplies the penalty by these.
_SHARPER, _DEARER = 2, 5


def feasibility() -> float:
    """The violation, relative to a specification's size, that counts as rounding."""
    return half_precision()


class Reached(eqx.Module):
    """Where a round's descent ended. Costs are in units of the objective's `scale`."""

    x: Coordinates
    stage: Stage
    value: Float[Array, ""]
    sampled: Progress
    # The highest gains that are known.
    peaks: tuple[Peak, ...]
    bound: Float[Array, ""]
    rounds: Count
    steps: Count


class Verdict(NamedTuple):
    finished: Flag
    status: Count
    cost: Number
    bound: Number
    readings: Float[Array, " terms"]
    following: Stage


def judge(objective: Objective, reached: Reached, effort: Effort) -> Verdict:
    stage, bound = reached.stage, reached.bound
    readings = objective.corrected(reached.sampled.readings, reached.peaks)
    cost = objective.cost(reached.x, readings)
    met = objective.violation(readings) <= feasibility()
    refuted = objective.refutes(cost, bound)
    solved = (
        met & ~refuted & (jnp.maximum(cost - bound, 0) <= objective.allowed_gap(cost, effort.tol))
    )
    out_of_steps = reached.steps >= effort.max_steps
    exhausted = out_of_steps | (reached.rounds >= MAX_ROUNDS)
    impossible = ~met & (bound > PROOF_FACTOR * jnp.maximum(cost, 1))
    hopeless = ~jnp.isfinite(reached.value) | (stage.penalty * resolution() > 1)
    hopeless |= stage.smoothing < least_share()
    finished = solved | exhausted | impossible | hopeless

    last, comparing = effort.comparison.stage, effort.comparison.scale > 0
    arrived = (stage.smoothing <= last.smoothing) & (stage.penalty >= last.penalty)
    scheduled = Stage(
        jnp.maximum(stage.smoothing / _SHARPER, last.smoothing),
        jnp.minimum(stage.penalty * _DEARER, last.penalty),
    )
    finished, solved, following = select(
        comparing,
        (arrived | exhausted, met, scheduled),
        (finished, solved, _tighten(objective, stage, reached.sampled, effort.tol)),
    )
    status = first_failure(
        (solved, Status.SUCCESS),
        (impossible, Status.INFEASIBLE),
        (~met, Status.SPECIFICATIONS_NOT_MET),
        (out_of_steps, Status.MAX_STEPS),
        (True, Status.STALLED),
    )
    # A refuted bound is dropped, and the next round proves one afresh.
    return Verdict(finished, status, cost, jnp.where(met & refuted, 0, bound), readings, following)


def _tighten(objective: Objective, stage: Stage, sampled: Progress, tol: Array) -> Stage:
    violated = objective.violation(sampled.readings) > feasibility()
    # The smoothing's share of the gap falls about in proportion to it.
    share = (sampled.cost - sampled.lagrangian) / (tol * sampled.cost)
    shrink = jnp.where(violated, _SHARPER, jnp.where(share > 0.4, jnp.clip(4 * share, 2, 8), 1))
    return Stage(stage.smoothing / shrink, stage.penalty * jnp.where(violated, _DEARER, 1))
