"""Chooses the poles of the bound over all controllers, and how many."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex

from .._linalg import lapack
from .._linalg.tolerances import epsilon
from .._poles.sections import Sections, largest_radius, sections_of
from .._systems.arguments import on_host
from .._systems.norms import frequency_grid, largest_gains
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, response_at
from .._tracing.control import Flag, Number, numbers, staged, when
from .._tracing.programs import compiled
from .compression import InnerForm
from .relaxation import GlobalProblem, Relaxed, relax

FIRST_POLES, _MOST_POLES = 8, 64
# One evaluation of a matrix T(F) with this many entries takes about half a second on a CPU.
_MAX_ENTRIES = 1_000_000
# What the first poles leave room for, rounded down.
MAX_CHANNELS = 12_000
# A bound within this share of an attained cost needs no more poles.
_CLOSED = 2e-4
# Past this many, poles are doubled only if the last doubling raised the bound by this share.
_ALWAYS_TRIED, _WORTHWHILE = 32, 5e-4
# Grid points for each pole, on which the loop's gain is looked at.
_POINTS = 16
# A new pole is this many times as far from the circle as from its neighbours.
_DEPTH = 1.5


def channels_of(plant: Plant, weight: StateSpace | None = None) -> int:
    """Of the largest system in its closed loop."""
    (m, q), p = plant.Dzw.shape[-2:], plant.B.shape[-1]
    m = m if weight is None else weight.D.shape[-2]
    return max(m * q, m * p, q * (q if plant.Cy is None else plant.Cy.shape[-2]))


class _Stage(NamedTuple):
    sections: Sections
    optimum: Relaxed
    # The best so far, and whether more poles may raise it.
    bound: Number
    promising: Flag


@staged
def tighten(
    problem: GlobalProblem, poles: Complex[Array, " first"], attained: Number, channels: int
) -> Number:
    """Doubles `poles` while that pays. `attained` is the cost of some controller."""

    def solved(sections: Sections, start: Array | None, before: Number) -> _Stage:
        optimum = relax(problem, sections, start)
        bound = numbers().fmax(before, on_host(optimum.bound))
        rises = sections.count < _ALWAYS_TRIED or bound > before * (1 + _WORTHWHILE)
        return _Stage(sections, optimum, bound, rises & is_open(bound, attained))

    def onward(last: _Stage) -> Number:
        count = 2 * last.sections.count
        if count > _MOST_POLES or channels * (count + 1) ** 2 > _MAX_ENTRIES:
            return last.bound

        def further() -> Number:
            sections = doubled(problem.form, last.sections, last.optimum)
            return onward(solved(sections, last.optimum.Q, last.bound))

        return when(last.promising, further, last.bound, usual=count <= _ALWAYS_TRIED)

    return onward(solved(compiled(sections_of)(poles), None, problem.separate))


def is_open(bound: Number, attained: Number) -> Flag:
    return bound < attained * (1 - _CLOSED)


@compiled
def doubled(form: InnerForm, sections: Sections, optimum: Relaxed) -> Sections:
    """With as many poles again, after its own.

    As in an exchange method, they go where the loop of the relaxed optimum has a gain above the
    level that was charged for it. The square root of that excess spreads them to its flanks.
    """
    # T(F) misses what the loop delays past the basis, so the loop's own modes get their share.
    poles = jnp.concatenate([sections.poles, lapack.eigvals(form.nominal.A)])
    angles = frequency_grid(poles, _POINTS * sections.count)
    basis = jnp.hstack([jnp.ones((len(angles), 1)), sections.at(angles)])
    nominal, left, right = (response_at(own, angles) for own in form[:3])
    Q = form.least_h2 * jnp.tensordot(basis, optimum.Q + 0j, 1)
    excess = largest_gains(nominal + left @ Q @ right) / optimum.level - 1
    # Where nothing exceeds the level, the poles follow the grid.
    density = jnp.sqrt(jnp.fmax(excess, epsilon()))
    mass = jnp.cumsum(density) - (density + density[0]) / 2
    marks = jnp.interp(jnp.linspace(0, mass[-1], sections.count + 1), mass, angles)
    low, centre, high = marks[:-1:2], marks[1::2], marks[2::2]
    spacing = 2 * jnp.minimum(centre - low, high - centre)
    upper = jnp.minimum(jnp.exp(-_DEPTH * spacing), largest_radius()) * jnp.exp(1j * centre)
    return sections + sections_of(jnp.concatenate([upper, upper.conj()]))
