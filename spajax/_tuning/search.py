"""Rounds of descent from a batch of starts. After each, the worse half of them drop out."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linalg.tolerances import agreement, underflow
from .._solvers.options import SolverOptions
from .._solvers.progress import report
from .._tracing.control import Count, Flag, Number, repeat, staged, when
from .._tracing.platforms import by_platform
from .._tracing.programs import compiled
from .candidates import Candidate, Start, descended, stabilized_start
from .family import Family
from .starts import distances, free_entries, scattered
from .structures import Variables

# Those past the usual four follow a long valley, or mend a limit or a peak that was missed.
_MAX_ROUNDS = 10


class _Search(NamedTuple):
    rounds: Count
    starts: Start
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
            report("tuning", state.rounds, _MAX_ROUNDS, state.cost, state.finished)
        return state

    first = _first_state(family, given, restarts, seed, options)
    end = repeat(lambda state: ~state.finished, step, first, most=1)
    return _best(end.starts.best), end.steps


def _each_start(function: Callable[..., Start], *batches: Any) -> Start:
    """A CPU takes one at a time, so that none waits for another."""
    return jax.vmap(functools.partial(by_platform, function, most=1))(*batches)


@compiled
def _first_state(
    family: Family, given: list[Variables], restarts: int, seed: Count, options: SolverOptions
) -> _Search:
    is_free, lengths = free_entries(family, given[0]), distances(len(given), restarts)
    noise = jax.random.normal(jax.random.key(seed), (len(lengths), len(given[0])))
    noise *= lengths[:, None] / jnp.sqrt(jnp.maximum(jnp.sum(is_free), 1))
    origins = jnp.stack([given[0], *given, *[given[0]] * restarts])

    def prepared(x: Variables, noise: Variables) -> Start:
        x, scale = scattered(family, jnp.where(is_free, x, given[0]), is_free, noise)
        return stabilized_start(family, x, scale, options)

    starts = _each_start(prepared, origins, noise)
    costs = starts.best.cost
    own = starts.best._replace(floor=jnp.full_like(costs, agreement() * costs.min() + underflow()))
    starts, is_active = starts._replace(current=own, best=own), (costs < jnp.inf) & (lengths > 0)
    return _Search(
        jnp.array(0), starts, is_active, starts.steps.sum(), costs.min(), ~is_active.any()
    )


@compiled
def _next_round(family: Family, state: _Search, options: SolverOptions) -> _Search:
    rounds, count = state.rounds, jnp.sum(state.is_active)

    def advanced(start: Start, is_active: Flag) -> Start:
        return when(is_active, lambda: descended(family, start, options, rounds, count == 1), start)

    starts = _each_start(advanced, state.starts, state.is_active)
    own = starts.current
    places = jnp.argsort(jnp.lexsort((own.merit(), ~state.is_active)))
    is_sharp = own.continuation.smoothing <= options.tol
    has_ended = is_sharp & starts.has_converged & (own.excess == 0)
    has_ended |= starts.steps >= options.max_steps
    finished = (has_ended & (places == 0)).any() | (rounds + 1 >= _MAX_ROUNDS)
    cost = _best(starts.best).cost
    return _Search(rounds + 1, starts, 2 * places < count, starts.steps.sum(), cost, finished)


@compiled
def _best(batch: Candidate) -> Candidate:
    first = jnp.lexsort((batch.growth, batch.cost, batch.excess))[0]
    return jax.tree.map(lambda leaf: leaf[first], batch)
