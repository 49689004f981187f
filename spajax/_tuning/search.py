"""Rounds of descent from a batch of starts. After each, the worse half of them drop out."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int

from .._linalg.safe import safe_max
from .._linalg.tolerances import agreement, underflow
from .._solvers.descent import Point, begin, descend
from .._solvers.optimizers import Optimizer, quasi_newton, without_last_point
from .._solvers.options import Continuation, SolverOptions
from .._solvers.progress import report
from .._systems.arguments import on_host
from .._tracing.control import Count, Flag, Number, repeat, select, staged, when
from .._tracing.platforms import by_platform
from .._tracing.programs import compiled
from .family import Family, joined
from .objective import Held, held_at, measured, restored, smooth_cost, with_multipliers
from .stabilization import stabilized
from .starts import distances, free_entries, scale_at, scattered
from .structures import Variables

_FIRST_SMOOTHING, _SHARPER = 1e-2, 5.0
# Those past the usual four mend a limit or a peak that was missed.
_MAX_ROUNDS = 10
# Of `max_steps`, for one round.
_SHARE = 1 / 6
# The first penalty on a limit, and its factor after each round that ends outside one.
_FIRST_PENALTY, _STIFFER = 3.0, 3.0
# A descent ends once so many steps, and one for two variables, gain this share of the smoothing.
_PATIENCE, _LEAST_GAIN = 8, 0.1
# While starts compete, the first round has so many evaluations and so many for each variable. Each
# later one has twice as many.
_HEAT, _HEAT_PER_VARIABLE = 20, 2
_MAX_PATIENCE = 100
# At a kink, L-BFGS is far slower than BFGS.
_MAX_DENSE_VARIABLES = 2_000


class Candidate(NamedTuple):
    x: Variables
    scale: Variables
    held: list[Held]
    continuation: Continuation
    floor: Number
    # As measured. The growth is negative if every loop is stable.
    growth: Number
    cost: Number
    excess: Number
    peaks: list[tuple[Array, ...]]

    def merit(self) -> Number:
        return jnp.nan_to_num(
            jnp.log(self.cost + self.floor) + jnp.log1p(self.excess) * _STIFFER, nan=jnp.inf
        )


class _Start(NamedTuple):
    current: Candidate
    best: Candidate
    optimizer_state: Any
    steps: Count
    # Whether the descent saw the cost that was then measured.
    is_seen: Flag


class _Search(NamedTuple):
    rounds: Count
    starts: _Start
    is_active: Bool[Array, " starts"]
    steps: Count
    cost: Number
    finished: Flag


@staged
def search(
    family: Family,
    given: list[Variables],
    restarts: int,
    seed: Count,
    options: SolverOptions,
    *,
    show: bool = False,
) -> tuple[Candidate, Count]:
    """For constants. The restarts lie around the first of those `given`."""

    def step(state: _Search) -> _Search:
        state = _next_round(family, state, options)
        if show:
            rounds, cost = on_host(state.rounds), on_host(state.cost)
            report("tuning", rounds, _MAX_ROUNDS, cost, state.finished)
        return state

    first = _first_state(family, given, restarts, seed, options)
    end = repeat(lambda state: ~state.finished, step, first, most=1)
    return _best(end.starts.best), end.steps


def _each_start(function: Callable[..., _Start], *batches: Any) -> _Start:
    """A CPU takes one at a time, so that none waits for another."""
    return jax.vmap(functools.partial(by_platform, function, most=1))(*batches)


def variables_of(at: Candidate) -> tuple[Array, Callable[[Array], tuple[Variables, list[Held]]]]:
    """The origin of a descent, and the map from its points. They include the scalings of μ."""
    y, unravel = ravel_pytree((0 * at.x, [jax.vmap(Held.scalings)(own) for own in at.held]))

    def point(y: Array) -> tuple[Variables, list[Held]]:
        def moved(held: Held, changes: list[Array]) -> Held:
            # One frequency has only its share of the maximum, and of the curvature.
            pairs = zip(held.scalings(), changes, strict=True)
            return held.with_scalings([own + len(own) ** 0.5 * change for own, change in pairs])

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
    cost, excess = (jnp.where(cost < jnp.inf, own, jnp.inf) for own in (cost, excess))
    return at._replace(cost=cost, excess=excess, peaks=list(peaks))


@compiled
def _first_state(
    family: Family, given: list[Variables], restarts: int, seed: Count, options: SolverOptions
) -> _Search:
    is_free, lengths = free_entries(family, given[0]), distances(len(given), restarts)
    noise = jax.random.normal(jax.random.key(seed), (len(lengths), len(given[0])))
    noise *= lengths[:, None] / jnp.sqrt(jnp.maximum(jnp.sum(is_free), 1))
    origins = jnp.stack([given[0], *given, *[given[0]] * restarts])
    origins = jnp.where(is_free[None], origins, origins[:1])

    def prepared(x: Variables, noise: Variables) -> _Start:
        x, scale = scattered(family, x, is_free, noise)
        x, growth, steps = stabilized(family, x, scale)
        held = family.each(lambda case: held_at(family.loop(x, case)))
        loose = Continuation(jnp.array(_FIRST_SMOOTHING * _SHARPER), jnp.array(_FIRST_PENALTY))
        own = _measured(family, Candidate(x, scale, held, loose, 0.0, growth, 0.0, 0.0, []))
        y = variables_of(own)[0]
        return _Start(own, own, _method(len(y), options).transformation.init(y), steps, False)

    starts = _each_start(prepared, origins, noise)
    costs = starts.best.cost
    floor = jnp.full_like(costs, agreement() * jnp.min(costs) + underflow())
    own = starts.best._replace(floor=floor)
    is_active = (costs < jnp.inf) & (lengths > 0)
    figures = (jnp.sum(starts.steps), jnp.min(costs), ~is_active.any())
    return _Search(jnp.array(0), starts._replace(current=own, best=own), is_active, *figures)


def _descended(
    family: Family, start: _Start, options: SolverOptions, rounds: Count, is_alone: Flag
) -> _Start:
    last = start.current
    smoothing = jnp.maximum(last.continuation.smoothing / _SHARPER, options.tol)
    at = last.continuation._replace(smoothing=smoothing)
    held = family.each(
        lambda case, *own: held_at(family.loop(last.x, case), *own), last.held, last.peaks
    )

    def rescaled() -> Variables:
        scale = scale_at(family, last.x, last.scale)
        return jnp.where((scale > 0) & (last.scale > 0), scale, last.scale)

    own = last._replace(held=held, continuation=at, scale=when(rounds == 0, rescaled, last.scale))
    y, point = variables_of(own)
    method = _method(len(y), options)
    patience = min(_PATIENCE + len(y) // 2, _MAX_PATIENCE) if method.needs_search else _MAX_PATIENCE

    def function(y: Array) -> tuple[Array, None]:
        return smooth_cost(family, *point(y), at, own.floor), None

    def observe(point: Point, record: tuple[Number, Count]) -> tuple[Any, Flag]:
        reference, idle = record
        gained = point.value < reference - _LEAST_GAIN * smoothing
        return select(gained, (point.value, 0 * idle), (reference, idle + 1)), idle >= patience

    state = without_last_point(start.optimizer_state)
    first = begin(y, None, state, (np.float64(np.inf), np.int_(0)))
    budget = jnp.ceil(_SHARE * options.max_steps).astype(int)
    if method.needs_search:
        heat = (_HEAT + _HEAT_PER_VARIABLE * len(y)) * 2**rounds
        budget = jnp.where(is_alone, budget, jnp.minimum(budget, heat))
    end = descend(function, first, method, observe, budget)
    x, held = point(end.point.x)
    held = with_multipliers(family, x, held, smoothing)
    own = _measured(family, own._replace(x=restored(family, x, own.scale, held), held=held))
    best = select(_is_better(own, start.best), own, start.best)
    penalty = at.penalty * jnp.where(own.excess > 0, _STIFFER, 1)
    own = select(own.cost < jnp.inf, own, last)._replace(
        continuation=Continuation(smoothing, penalty)
    )
    is_seen = jnp.log(own.cost + own.floor) <= end.point.value + 2 * smoothing
    return _Start(
        own,
        best,
        end.optimizer_state,
        start.steps + end.evaluations,
        is_seen | family.terms.are_convex,
    )


def _is_better(new: Candidate, old: Candidate) -> Flag:
    return (new.excess < old.excess) | ((new.excess == old.excess) & (new.cost < old.cost))


@compiled
def _next_round(family: Family, state: _Search, options: SolverOptions) -> _Search:
    def advanced(start: _Start, is_active: Flag) -> _Start:
        stage = (state.rounds, jnp.sum(state.is_active) == 1)
        return when(is_active, lambda: _descended(family, start, options, *stage), start)

    starts, rounds = _each_start(advanced, state.starts, state.is_active), state.rounds + 1
    own = starts.current
    places: Int[Array, " starts"] = jnp.argsort(
        jnp.argsort(jnp.where(state.is_active, own.merit(), jnp.inf))
    )
    is_active = state.is_active & (2 * places < jnp.sum(state.is_active))
    is_sharp = own.continuation.smoothing <= options.tol
    is_done = (places == 0) & is_sharp & starts.is_seen & (own.excess == 0)
    is_spent = (places == 0) & (starts.steps >= options.max_steps)
    finished = (is_done | is_spent).any() | (rounds >= _MAX_ROUNDS)
    return _Search(
        rounds, starts, is_active, jnp.sum(starts.steps), _best(starts.best).cost, finished
    )


@compiled
def _best(batch: Candidate) -> Candidate:
    first = jnp.lexsort((batch.growth, batch.cost, batch.excess))[0]
    return jax.tree.map(lambda leaf: leaf[first], batch)
