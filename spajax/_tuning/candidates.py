"""One start of the search: where it stands, and a round of descent from there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._linalg.safe import safe_max
from .._solvers.descent import Point, begin, descend
from .._solvers.measurement import is_better
from .._solvers.optimizers import Optimizer, quasi_newton, state_for_restart
from .._solvers.options import Continuation, SolverOptions
from .._tracing.control import Count, Flag, Number, select, when
from .family import Family, joined
from .objective import Held, held_at, measured, restored, smooth_cost, with_multipliers
from .stabilization import stabilized
from .starts import scale_at
from .structures import Variables

_FIRST_SMOOTHING, _SHARPER = 1e-2, 5.0
# The first penalty on a limit, and its factor after each round that ends outside one.
_FIRST_PENALTY, _STIFFER = 3.0, 3.0
# Of `max_steps`, for one round.
_SHARE = 1 / 6
# While several starts are left, the first round has only so many evaluations, and so many for each
# variable. Each later one has twice as many.
_BRIEF, _BRIEF_PER_VARIABLE = 20, 2
# A descent ends once so many steps, and one for two variables, gain this share of the smoothing.
_PATIENCE, _MAX_PATIENCE, _LEAST_GAIN = 8, 100, 0.1
# At a kink, L-BFGS is far slower than BFGS.
_MAX_DENSE_VARIABLES = 2_000


class Candidate(NamedTuple):
    x: Variables
    scale: Variables
    held: list[Held]
    continuation: Continuation
    # Negative if every loop is stable.
    growth: Number
    # A cost below this counts as zero.
    floor: Number = np.float64(0)
    # As measured. Both are infinite if a loop is unstable.
    cost: Number = None
    excess: Number = None
    peaks: tuple[tuple[Array, ...], ...] = ()

    def merit(self) -> Number:
        """A limit that is just missed may yet be met."""
        return jnp.log(self.cost + self.floor) + _FIRST_PENALTY * jnp.log1p(self.excess)


class Start(NamedTuple):
    current: Candidate
    best: Candidate
    optimizer_state: Any
    steps: Count
    # Whether the last descent ran its course, gained little, and saw the cost that was measured.
    has_converged: Flag = np.False_


def variables_of(at: Candidate) -> tuple[Array, Callable[[Array], tuple[Variables, list[Held]]]]:
    """The origin of a descent, and the map from its points. They include the scalings of μ."""
    y, unravel = ravel_pytree((at.x, [jax.vmap(Held.scalings)(own) for own in at.held]))

    def moved(held: Held, changes: list[Array]) -> Held:
        # One frequency has only its share of the maximum, and of the curvature.
        pairs = zip(held.scalings(), changes, strict=True)
        return held.with_scalings([own + len(own) ** 0.5 * change for own, change in pairs])

    def point(y: Array) -> tuple[Variables, list[Held]]:
        change, scalings = unravel(y)
        held = [jax.vmap(moved)(*pair) for pair in zip(at.held, scalings, strict=True)]
        return at.x + at.scale * change, held

    return jnp.zeros_like(y), point


def _method(variables: int, options: SolverOptions) -> Optimizer:
    if options.optimizer is not None:
        return Optimizer(options.optimizer)
    return quasi_newton(variables, most_dense=_MAX_DENSE_VARIABLES)


def _measured(family: Family, at: Candidate) -> Candidate:
    costs, excesses, _, peaks = zip(*measured(family, at.x), strict=True)
    cost, excess = (safe_max(joined(own)) for own in (costs, excesses))
    works = jnp.isfinite(cost) & ~jnp.isnan(excess)
    cost, excess = (jnp.where(works, own, jnp.inf) for own in (cost, excess))
    return at._replace(cost=cost, excess=excess, peaks=peaks)


def stabilized_start(
    family: Family, x: Variables, scale: Variables, options: SolverOptions
) -> Start:
    x, growth, steps = stabilized(family, x, scale)
    held = family.each(lambda case: held_at(family.loop(x, case)))
    loose = Continuation(np.float64(_FIRST_SMOOTHING * _SHARPER), np.float64(_FIRST_PENALTY))
    own = _measured(family, Candidate(x, scale, held, loose, growth))
    y = variables_of(own)[0]
    return Start(own, own, _method(len(y), options).transformation.init(y), steps)


def descended(
    family: Family, start: Start, options: SolverOptions, rounds: Count, is_alone: Flag
) -> Start:
    """After so many `rounds`."""
    own = _for_next_round(family, start.current, options.tol, rounds == 0)
    (y, point), (smoothing, penalty) = variables_of(own), own.continuation
    method, budget = _method(len(y), options), jnp.ceil(_SHARE * options.max_steps).astype(int)
    patience, brief = _MAX_PATIENCE, budget
    if method.needs_search:
        patience = min(_PATIENCE + len(y) // 2, _MAX_PATIENCE)
        brief = jnp.minimum((_BRIEF + _BRIEF_PER_VARIABLE * len(y)) * 2**rounds, budget)

    def function(y: Array) -> tuple[Array, None]:
        return smooth_cost(family, *point(y), own.continuation, own.floor), None

    def observe(point: Point, record: tuple[Number, Count]) -> tuple[Any, Flag]:
        reference, idle = record
        gained = point.value < reference - _LEAST_GAIN * smoothing
        return select(gained, (point.value, 0 * idle), (reference, idle + 1)), idle >= patience

    state = state_for_restart(method, start.optimizer_state, y)
    first = begin(y, None, state, (np.float64(np.inf), np.int_(0)))
    end = descend(function, first, method, observe, jnp.where(is_alone, budget, brief))
    x, held = point(end.point.x)
    held = with_multipliers(family, x, held, smoothing)
    new = _measured(family, own._replace(x=restored(family, x, own.scale, held), held=held))
    gain = jnp.log((own.cost + own.floor) / (new.cost + new.floor))
    has_converged = (end.ended | (end.evaluations >= budget)) & ~(gain > _SHARPER * smoothing)
    if not family.terms.are_convex:
        has_converged &= jnp.log(new.cost + new.floor) <= end.point.value + 2 * smoothing
    stiffer = Continuation(smoothing, penalty * jnp.where(new.excess > 0, _STIFFER, 1))
    current = select(new.cost < jnp.inf, new, own)._replace(continuation=stiffer)
    best = select(is_better(new, start.best), new, start.best)
    return Start(current, best, end.optimizer_state, start.steps + end.evaluations, has_converged)


def _for_next_round(family: Family, last: Candidate, tol: Number, is_first: Flag) -> Candidate:
    """Later rounds keep the scale, and with it what BFGS has learned."""

    def rescaled() -> Variables:
        scale = scale_at(family, last.x, last.scale)
        return jnp.where((scale > 0) & (last.scale > 0), scale, last.scale)

    held = family.each(
        lambda case, *own: held_at(family.loop(last.x, case), *own), last.held, last.peaks
    )
    smoothing = jnp.maximum(last.continuation.smoothing / _SHARPER, tol)
    at = last.continuation._replace(smoothing=smoothing)
    return last._replace(held=held, continuation=at, scale=when(is_first, rescaled, last.scale))
