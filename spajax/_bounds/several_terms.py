"""A relaxation of any H2 and H∞ costs and limits, which bounds them over all controllers.

Each term's system is T = T₁₁ + T₁₂·Q·T₂₁. In a basis, its coefficients depend only on those of Q:

    ‖T‖₂ ≥ the length of the coefficients        ‖T‖∞ ≥ ‖T(F)‖

So with these in costs and limits alike, the problem has finite size and admits every controller.
The design's own solver bounds it. The basis decides only how tight that is: it should hold the dual
variables, so their dominant poles make the next basis.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._linalg.safe import or_one, safe_norm
from .._linalg.stein import solve_symmetric_stein
from .._linalg.tolerances import few_roundings
from .._parameterization.reduction import dominant_poles, with_damped_copies
from .._parameterization.spa import Coordinates
from .._poles.sections import Sections, largest_radius, sections_of, within
from .._problem.functions import ConvexFunction, Value, length_value, peak_value
from .._problem.smoothing import smooth_peak
from .._solvers.objective import Objective
from .._solvers.options import SolverOptions
from .._solvers.rounds import init, minimize
from .._solvers.termination import State
from .._status import Status
from .._systems.arguments import on_host
from .._systems.statespace import with_fields
from .._tracing.control import Count, Flag, Number, numbers, repeat, select, staged
from .._tracing.programs import compiled
from .compression import Compression, InnerForm, Parameter, compress, for_continuous_h2

# The gap of each pass, which takes a few hundred evaluations at most unless it fails.
_OPTIONS = SolverOptions(np.float64(4e-4), np.int_(500))
_MAX_PASSES = 6
# Passes end within this share of an attained cost, or once the bound changes by less.
_CLOSED = 5e-4
# The sizes of basis to choose from. The largest is taken whose Hessian has at most so many
# variables, and takes at most so many products: about a tenth of a second on a CPU.
_COUNTS, _FEW_VARIABLES, _FEW_PRODUCTS = (32, 24, 16, 8), 200, 2e8
# The smallest may take this multiple of the variables, and its cube of the products.
_MAX_EXCESS = 4


def basis_size(variables: int, peaks: Sequence[tuple[int, int]]) -> int | None:
    """For so many `variables` a function, and H∞ terms of these shapes. None if none fits."""

    def fits(count: int, excess: int) -> bool:
        size = (count + 1) * variables
        products = size * (count + 1) ** 3 * sum(max(own) * min(own) ** 2 for own in peaks)
        return size <= excess * _FEW_VARIABLES and products <= excess**3 * _FEW_PRODUCTS

    fitting = (count for count in _COUNTS if fits(count, 1))
    return next(fitting, _COUNTS[-1] if fits(_COUNTS[-1], _MAX_EXCESS) else None)


class RelaxedTerm(eqx.Module):
    # Its `least_h2` is that of the whole closed loop, which is the unit of Q.
    form: InnerForm
    is_hinf: bool = eqx.field(static=True)
    # A cost's factor, or a limit's bound.
    number: Number
    # Whether the form is a continuous system's image.
    is_image: bool = eqx.field(static=True, default=False)


class _Coefficients(eqx.Module):
    """Stands in for the `SPA`: every Q is a design, and θ is Q."""

    theta: Coordinates
    inputs: int = eqx.field(static=True)

    def at(self, theta: Coordinates) -> Self:
        return with_fields(self, theta=theta)

    def coefficients(self) -> Parameter:
        return self.theta.reshape(-1, self.inputs, self.theta.shape[1])


class _CompressedNorm(ConvexFunction):
    """Over `scale`. For a limit, `scale` is the bound, and 1 is subtracted."""

    system: Compression
    scale: Float[Array, ""]
    is_hinf: bool = eqx.field(static=True)
    is_limit: bool = eqx.field(static=True)

    @property
    def unit(self) -> Float[Array, ""]:
        return self.scale

    def evaluate(self, H: Parameter, smoothing: Float[Array, ""], curved: bool) -> Value:
        return self.of(self.system.coefficients(H) / self.scale, smoothing, curved)

    def of(self, closed: Float[Array, "functions m q"], smoothing: Array, curved: bool) -> Value:
        if not self.is_hinf:
            return length_value(closed.ravel(), self.is_limit, smoothing)
        matrix = self.system.matrix(closed)[None]
        return peak_value(smooth_peak(matrix, smoothing, curved), self.is_limit, smoothing)

    def residual(self, H: Parameter) -> Float[Array, " entries"]:
        closed = self.system.coefficients(H)
        rank = min(closed.shape[1:]) if self.is_hinf else 1
        return closed.ravel() / (self.scale * rank**0.5)


class _Search(NamedTuple):
    passes: Count
    poles: Complex[Array, " count"]
    # Whether the next pass leaves out the costs, to ask if any controller meets the limits.
    is_feasibility: Flag
    last: Number
    bound: Number
    finished: Flag


@staged
def bound_for_terms(
    costs: Sequence[RelaxedTerm],
    limits: Sequence[RelaxedTerm],
    kept: Complex[Array, " kept"],
    poles: Complex[Array, " count"],
    attained: Number,
) -> Number:
    """Infinite if no controller meets the limits. `attained` is the cost of one that does, or ∞.

    Each basis has the `kept` poles first. `poles` are the others of the first basis.
    """
    xp = numbers()

    def step(search: _Search) -> _Search:
        share = xp.where(search.is_feasibility, 0.0, 1.0)[()]
        objective, first = _set_up(costs, limits, (kept, search.poles), share)
        end = minimize(objective, first, _OPTIONS, exact=False)
        status, found = on_host(end.status), on_host(end.bound) * on_host(objective.scale)
        fails = status == Status.INFEASIBLE
        found = xp.where(search.is_feasibility, xp.where(fails, np.inf, 0), found)
        bound, passes = xp.fmax(search.bound, found), search.passes + 1
        # A pass with costs rules out only the designs that cost less than its bound.
        asks = (fails | (status == Status.SPECIFICATIONS_NOT_MET)) & ~search.is_feasibility
        poles, are_finite = _next_poles(objective, end, search.poles)
        has_settled = (abs(found - search.last) <= _CLOSED * found) | (passes >= _MAX_PASSES)
        finished = has_settled | (bound >= attained * (1 - _CLOSED)) | ~on_host(are_finite)
        finished |= end.status != Status.SUCCESS
        finished = ~asks & (finished | search.is_feasibility)
        return _Search(passes, select(asks, search.poles, poles), asks, found, bound, finished)

    zero = np.float64(0)
    first = _Search(np.int_(0), poles, np.False_, zero - 1, zero, np.False_)
    return repeat(lambda search: ~search.finished, step, first).bound


@compiled
def _set_up(
    costs: Sequence[RelaxedTerm],
    limits: Sequence[RelaxedTerm],
    poles: tuple[Array, Array],
    share: Number,
) -> tuple[Objective, State]:
    """`share` multiplies every cost."""
    sections, (_, left, right, least_h2, _) = (
        sections_of(poles[0]) + sections_of(poles[1]),
        costs[0].form,
    )
    origin, one = jnp.zeros((sections.count + 1, left.D.shape[1], len(right.D))), jnp.ones(())

    def function(term: RelaxedTerm, is_limit: bool) -> tuple[_CompressedNorm, Array]:
        system = compress(term.form, sections)
        if term.is_image and not term.is_hinf:
            system = for_continuous_h2(system, sections)
        size = _CompressedNorm(system, one, term.is_hinf, False).initialized(origin)[1]
        scale = jnp.asarray(term.number, float) if is_limit else or_one(size)
        return _CompressedNorm(system, scale, term.is_hinf, is_limit), size

    pairs = [function(term, False) for term in costs] + [function(term, True) for term in limits]
    functions, sizes = zip(*pairs, strict=True)
    factors = tuple(share * term.number for term in costs)
    scale = or_one(sum((a * size for a, size in zip(factors, sizes, strict=False)), 0 * one))
    units = (or_one(jnp.max(jnp.array([least_h2, *sizes]))), scale, few_roundings() * one)
    variables = cast(Any, _Coefficients(jax.lax.collapse(origin, 0, 2), origin.shape[1]))
    objective = Objective(variables, 0 * one, 0 * one, factors, functions, *units, None)
    objective = objective.with_ellipsoid()
    return objective, init(objective, _OPTIONS)


@compiled
def _next_poles(objective: Objective, end: State, poles: Array) -> tuple[Array, Array]:
    """With whether they are finite."""
    sections, smoothing = sections_of(poles), end.continuation.smoothing
    Q = objective.spa.at(end.theta).coefficients()
    costs = objective.weights()[1:] * end.estimate.values[: len(objective.factors)]
    shares, covariance = jnp.append(costs, end.estimate.multipliers), jnp.zeros((len(poles),) * 2)
    for function, share in zip(objective.functions, shares, strict=True):
        dual = _dual_variable(cast(_CompressedNorm, function), Q, smoothing)
        gramian = _gramian(sections, dual[-len(poles) :])
        covariance += share * gramian
    found = with_damped_copies(
        lambda count: dominant_poles(sections, covariance, count), len(poles)
    )
    return within(found, largest_radius()), jnp.isfinite(found).all()


def _dual_variable(function: _CompressedNorm, Q: Parameter, smoothing: Array) -> Array:
    """The norm's slope in the coefficients of its system."""
    closed = function.system.coefficients(Q) / function.scale
    slope = jax.grad(lambda own: function.of(own, smoothing, False).smooth[0])(closed)
    return (slope / or_one(safe_norm(slope))).reshape(len(slope), -1)


def _gramian(sections: Sections, signals: Float[Array, "poles signals"]) -> Array:
    return solve_symmetric_stein(sections.system().A, signals @ signals.T)
