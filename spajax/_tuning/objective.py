"""The function that a descent minimizes, with a smoothing ε that falls from round to round.

    ε·log Σ costᵢ^(1/ε)  +  Σ barrier(limits)  +  λ·c + ‖c‖²/2ε  +  ε·(barrier of stability)

The first part is the logarithm of the worst plant's cost. The equalities c = 0 have an augmented
Lagrangian. The last part spends about ε of the cost to stay away from an optimum at infinite gain,
or with a mode on the edge that the cost does not see.

H2 and H∞ norms are exact, kinks and all, which BFGS copes with (Lewis and Overton).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.safe import or_one, safe_max
from .._linalg.scaling import Units
from .._linalg.tolerances import accumulated_rounding, agreement, half_precision
from .._parameterization.interpolation import stacked
from .._problem.functions import ConvexFunction
from .._problem.norms import Norm, NormBound, norm_of, part_of
from .._problem.term import Role, Term
from .._solvers.measurement import Measurement, measure_terms
from .._solvers.objective import barrier
from .._solvers.options import Continuation
from .._systems.norms import frequency_grid, peak_of
from .._systems.statespace import response_at
from .._tracing.control import Count, Flag, Number, repeat, select
from .family import Case, Family, Loop, joined
from .stabilization import stability_barrier, units_for
from .structures import Variables

# The size of a loop is its largest entry at so many frequencies.
_FREQUENCIES = 12
_MAX_CORRECTIONS = 20
# A descent ends on either side of a kink, so each limit is tightened by this many smoothings.
_SLACK = 0.2


class Held(NamedTuple):
    """What one plant's part of the function keeps through a round."""

    units: Units
    # For each cost and then each limit, with None for a norm that is exact.
    functions: tuple[ConvexFunction | None, ...]
    multipliers: Float[Array, " equations"]
    # That of c.
    size: Number

    def scalings(self) -> list[Array]:
        return [own.scalings() for own in self.functions if own is not None]

    def with_scalings(self, scalings: list[Array]) -> "Held":
        given = iter(scalings)
        functions = tuple(own and own.with_scalings(next(given)) for own in self.functions)
        return self._replace(functions=functions)


def _listed(loop: Loop) -> list[tuple[Term, ConvexFunction | None]]:
    terms = loop.problem.terms
    listed = terms.with_role(Role.COST) + terms.with_role(Role.LIMIT)
    sampled = tuple(own for own in listed if not (isinstance(own, Norm) and own._is_convex))
    functions = iter(loop.problem._replace(terms=terms._make((sampled, ()))).functions())
    return [(own, next(functions) if any(own is k for k in sampled) else None) for own in listed]


def _residuals(loop: Loop) -> Float[Array, " equations"]:
    youla, sections = loop.problem[:2]
    residuals = tuple(own.residual(youla, sections) for own in loop.problem.constraints())
    return stacked(residuals, loop.H) if residuals else jnp.zeros(0)


def held_at(loop: Loop, earlier: Held | None = None, peaks: tuple[Number, ...] = ()) -> Held:
    """`peaks` are where the terms of the `earlier` round were measured to be largest."""
    functions, size = [function for _, function in _listed(loop)], jnp.ones(())
    if loop.problem.constraints():
        angles = frequency_grid(lapack.eigvals(loop.system.A), _FREQUENCIES)
        read = (own.channels.outputs for own in loop.problem.constraints())
        rows = np.array(sorted({row for own in read for row in own}))
        size = or_one(safe_max(jnp.abs(response_at(loop.system, angles)[:, rows])))
    if earlier is None:
        functions = [own and own.initialized(loop.H)[0] for own in functions]
        multipliers = jnp.zeros_like(_residuals(loop))
    else:
        triples = zip(functions, earlier.functions, peaks, strict=True)
        functions = [own and own.resumed(old, loop.H, angle) for own, old, angle in triples]
        multipliers = earlier.multipliers
    return Held(units_for(loop.system.A), tuple(functions), multipliers, size)


class _Parts(NamedTuple):
    cost: Number
    limits: Float[Array, " inequalities"]
    equalities: Number
    stability: Number


def _norm(term: Norm, loop: Loop, stable: Flag) -> Float[Array, ""]:
    """A descent needs fewer digits than a report, which saves it a level set."""
    if term._is_hinf:
        return peak_of(part_of(term, loop.system), agreement(), stable).gain
    return norm_of(term, loop.system, loop.problem.youla.plant)


def _parts(loop: Loop, held: Held, smoothing: Number) -> _Parts:
    cost, limits = jnp.zeros(()), [jnp.zeros(0)]
    stability = stability_barrier(loop.system.A, held.units)
    for (term, function), old in zip(_listed(loop), held.functions, strict=True):
        if function is None:
            assert isinstance(term, Norm)
            value = _norm(term, loop, jnp.isfinite(stability))[None]
            if isinstance(term, NormBound):
                # Far outside its limit, a norm counts no more than the cost does.
                value = jnp.log(value / term.bound + agreement()) - jnp.log1p(agreement())
        else:
            function = function.sampled_like(old)
            value = function.evaluate(loop.H, smoothing, False).smooth
            value *= function.unit if term._role is Role.COST else 1
        if term._role is Role.COST:
            cost += term._factor() * value[0]
        else:
            limits.append(value)
    c = _residuals(loop)
    equalities = held.multipliers @ c + jnp.sum((c / held.size) ** 2) / (2 * smoothing)
    return _Parts(cost, jnp.concatenate(limits), equalities, stability)


def smooth_cost(
    family: Family, x: Variables, held: list[Held], at: Continuation, floor: Number
) -> Float[Array, ""]:
    """A cost below the `floor` counts as zero. It is not finite if a loop is unstable."""
    parts = family.each(lambda case, own: _parts(family.loop(x, case), own, at.smoothing), held)
    costs, limits, equalities, stability = map(joined, zip(*parts, strict=True))
    value = at.smoothing * jax.nn.logsumexp(jnp.log(costs + floor) / at.smoothing)
    if len(limits):
        value += jnp.sum(barrier(limits + _SLACK * at.smoothing, at)[0])
    return value + jnp.mean(equalities) + at.smoothing * jnp.mean(stability)


def with_multipliers(
    family: Family, x: Variables, held: list[Held], smoothing: Number
) -> list[Held]:
    """For the next round, from where this one ended."""

    def updated(case: Case, own: Held) -> Held:
        change = _residuals(family.loop(x, case)) / (smoothing * own.size**2)
        return own._replace(multipliers=own.multipliers + change)

    return family.each(updated, held)


def restored(family: Family, x: Variables, scale: Variables, held: list[Held]) -> Variables:
    """The nearest point that meets the equalities, or x if none is found.

    One integrator may meet those of every plant at once. Levenberg and Marquardt's damping, as
    large as the square of the error, keeps Newton's pace where the equations are so redundant.
    """
    if not held[0].multipliers.size:
        return x

    def errors(y: Variables) -> tuple[Array, Array]:
        def of_one(case: Case, own: Held) -> Array:
            return _residuals(family.loop(x + scale * y, case)) / own.size

        return (joined(family.each(of_one, held)),) * 2  # pyright: ignore[reportReturnType]

    def correct(state: tuple[Count, Variables, Number]) -> tuple[Count, Variables, Number]:
        count, y, _ = state
        rows, c = jax.jacrev(errors, has_aux=True)(y)
        U, values, Vt = lapack.svd(rows)
        # An equation that holds for any x has only rounding for its slope.
        damping = c @ c + half_precision() ** 2
        step, error = (c @ U * values / (values**2 + damping)) @ Vt, safe_max(jnp.abs(c))
        return count + 1, y - step, error

    _, y, error = repeat(
        lambda state: (state[0] < _MAX_CORRECTIONS) & (state[2] > accumulated_rounding()),
        correct,
        (np.int_(0), jnp.zeros_like(x), np.float64(1)),
    )
    return select(error <= accumulated_rounding(), x + scale * y, x)


def measured(family: Family, x: Variables) -> list[Measurement]:
    return family.each(lambda case: measure_terms(*family.loop(x, case)[:2]))
