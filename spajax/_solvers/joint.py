"""One descent on the poles, the coefficients and the terms' own scalings together.

    Σ factorᵢ·smoothᵢ / scale  +  Σ barrier(limitⱼ)  +  what the poles pay for leaving their band

A term with a working set of frequencies needs only the new basis functions there. Any other reads
the loop that the controller closes, which is far smaller than its signals for every coefficient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.safe import or_one, safe_max, safe_sqrt
from .._linalg.tolerances import agreement
from .._parameterization.interpolation import projection_for, stacked
from .._parameterization.youla import Coefficients
from .._poles.band import Band
from .._poles.sections import Sections
from .._poles.sets import PoleSet
from .._problem.functions import ConvexFunction
from .._systems.statespace import with_fields
from .._tracing.control import Count, Flag, Number
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .descent import begin, descend
from .objective import ConvexProblem, barrier
from .optimizers import Optimizer, quasi_newton
from .options import Continuation

# The maximum couples the scalings at many frequencies, and L-BFGS is slow to learn that.
_MAX_DENSE_VARIABLES = 2_000
# What a pole adds to the cost, as a share, if it lies outside its band by the factor e.
_BAND_PRICE = 0.01
# A pole has no effect while its coefficients are zero, so it gets this much curvature besides.
_POLE_CURVATURE = 1e-2
# A symmetric plant has saddle points. Each descent begins this share of the smoothing away.
_JITTER = 0.03


class Iterate(NamedTuple):
    poles: PoleSet
    coefficients: Coefficients
    # Those of the costs and then of the limits, with their frequencies and scalings.
    functions: tuple[ConvexFunction, ...]


class Round(NamedTuple):
    continuation: Continuation
    evaluations: Count
    moves_poles: Flag
    moves_coefficients: Flag


class Sampled(NamedTuple):
    """As far as the samples show."""

    cost: Number
    # The largest share by which a limit is exceeded.
    excess: Number


@compiled
def first_iterate(problem: ConvexProblem, H: Coefficients, poles: PoleSet) -> Iterate:
    functions = _functions(problem._replace(sections=poles.sections()), H)
    return Iterate(poles, H, tuple(own.initialized(read)[0] for own, read in functions))


def _functions(problem: ConvexProblem, H: Coefficients) -> list[tuple[ConvexFunction, Array]]:
    """Each with the coefficients that it takes."""
    pairs = zip(problem.functions(), problem.closed(H).functions(), strict=True)
    return [(own, H) if own.has_frequencies else (closed, H[:0]) for own, closed in pairs]


def _with_poles(function: ConvexFunction, problem: ConvexProblem) -> ConvexFunction:
    working = function.working_set()
    assert working is not None
    basis = problem.youla.functions_at(problem.sections, working.angles)
    return function.on(with_fields(working, functions=basis))


def _smooth_cost(
    problem: ConvexProblem,
    functions: list[tuple[ConvexFunction, Array]],
    at: Continuation,
    scale: Number,
) -> tuple[Float[Array, ""], Sampled]:
    """In units of `scale`."""
    values, factors = (
        [own.evaluate(H, at.smoothing, False) for own, H in functions],
        problem.factors(),
    )
    smooth = cost = excess = jnp.zeros(())
    for factor, (function, _), value in zip(factors, functions, values, strict=False):
        smooth += factor * function.unit * value.smooth[0] / scale
        cost += factor * function.unit * value.sampled[0]
    if limits := values[len(factors) :]:
        smooth += jnp.sum(barrier(jnp.concatenate([own.smooth for own in limits]), at)[0])
        excess = safe_max(jnp.concatenate([own.sampled for own in limits]))
    return smooth, Sampled(cost, excess)


class _Coordinates:
    """x lists the poles' parameters, and then the coefficients of normalized basis functions.

    Those keep their mean gain on the grid as a pole moves, which an orthonormal one does not.
    """

    def __init__(self, problem: ConvexProblem, start: Iterate) -> None:
        self._problem, self._poles, H = problem, start.poles, start.coefficients
        sets = (own.working_set() for own in start.functions)
        self._angles = next(own.angles for own in sets if own is not None)
        white = H @ problem.youla.colour * self._sizes(problem.sections)
        self.origin, self._unravel = ravel_pytree((start.poles.parameters, white))
        self.is_pole = np.arange(len(self.origin)) < start.poles.parameters.size

    def at(self, x: Array) -> tuple[PoleSet, ConvexProblem, Coefficients]:
        parameters, white = self._unravel(x)
        poles = self._poles.moved_to(parameters)
        problem = self._problem._replace(sections=poles.sections())
        return poles, problem, white / self._sizes(problem.sections) @ problem.youla.whiten

    def _sizes(self, sections: Sections) -> Float[Array, "functions 1 1"]:
        basis = self._problem.youla.functions_at(sections, self._angles)
        return or_one(safe_sqrt(jnp.mean(basis.real**2 + basis.imag**2, axis=0)))[:, None, None]


class _Equalities:
    """Restores them for nearby poles and plants, along the directions that serve the first."""

    def __init__(self, problem: ConvexProblem, H: Coefficients) -> None:
        self._steps = None
        if problem.constraints():
            colour, whiten = problem.youla.colour, problem.youla.whiten
            own = projection_for(self._residuals(problem), lambda x: x @ whiten, H @ colour)
            self._steps = own.inverse.T.reshape(-1, *(H @ colour).shape) @ whiten
            # Some equations, such as the imaginary part of a DC gain, hold for any H.
            self._idle = jnp.eye(len(own.rows)) - own.rows @ own.inverse

    def restored(self, problem: ConvexProblem, H: Coefficients) -> Coefficients:
        if self._steps is None:
            return H
        residuals = self._residuals(problem)
        miss, effect = jax.linearize(lambda H: stacked(residuals, H), H)
        shares = lapack.solve(jax.vmap(effect)(self._steps).T + self._idle, miss[:, None])
        return H - jnp.tensordot(shares[:, 0], self._steps, 1)

    @staticmethod
    def _residuals(problem: ConvexProblem) -> tuple:
        return tuple(own.residual(problem.youla, problem.sections) for own in problem.constraints())


@compiled
def run_round(
    problem: ConvexProblem,
    last: Iterate,
    peaks: tuple[Number, ...],
    band: Band,
    setting: Round,
    optimizer: optax.GradientTransformation | None,
) -> tuple[Iterate, Sampled, Count]:
    """On new grids, which include the angles of these `peaks`. With the number of evaluations."""
    problem, at = problem._replace(sections=last.poles.sections()), setting.continuation
    equalities = _Equalities(problem, last.coefficients)
    H = equalities.restored(problem, last.coefficients)
    triples = zip(_functions(problem, H), last.functions, peaks, strict=True)
    held = tuple(own.resumed(old, read, angle) for (own, read), old, angle in triples)
    pairs = zip(problem.factors(), held, strict=False)
    sizes = jnp.stack([factor * own.unit for factor, own in pairs])
    scale, coordinates = or_one(jnp.sum(sizes)), _Coordinates(problem, Iterate(last.poles, H, held))
    weights = jnp.append(sizes / scale, jnp.ones(len(held) - len(sizes)))
    moves = jnp.where(coordinates.is_pole, setting.moves_poles, setting.moves_coefficients)
    steps = _scaled_steps(coordinates, held, weights, moves)
    start, unravel = ravel_pytree((0 * coordinates.origin, [0 * own.scalings() for own in held]))

    def point(y: Array) -> tuple[Iterate, ConvexProblem]:
        change, scalings = unravel(y)
        poles, moved, H = coordinates.at(coordinates.origin + steps @ change)
        # One frequency has only its share of the maximum, and of the curvature.
        pairs = zip(held, scalings, strict=True)
        functions = (own.with_scalings(own.scalings() + len(x) ** 0.5 * x) for own, x in pairs)
        return Iterate(poles, equalities.restored(moved, H), tuple(functions)), moved

    def function(y: Array) -> tuple[Array, Sampled]:
        (poles, H, functions), moved = point(y)
        read = [
            (_with_poles(old, moved) if old.has_frequencies else new.sampled_like(old), own)
            for (new, own), old in zip(_functions(moved, H), functions, strict=True)
        ]
        value, sampled = _smooth_cost(moved, read, at, scale)
        return value + _BAND_PRICE * band.excess(poles.parameters), sampled

    noise = np.random.default_rng(0).normal(size=len(start)) / len(start) ** 0.5
    start += _JITTER * at.smoothing * noise
    method = quasi_newton(len(start), most_dense=_MAX_DENSE_VARIABLES)
    method = method if optimizer is None else Optimizer(optimizer)
    first = begin(start, Sampled(scale, scale), method.transformation.init(start), scale)
    end = descend(function, first, method, lambda _, same: (same, np.False_), setting.evaluations)
    return point(end.point.x)[0], end.point.aux, end.evaluations


def _scaled_steps(
    coordinates: _Coordinates, functions: tuple[ConvexFunction, ...], weights: Array, moves: Array
) -> Float[Array, "x x"]:
    """Steps in x that each change the responses by a unit, from the Gauss-Newton matrix."""

    def residual(x: Array) -> Array:
        _, problem, H = coordinates.at(x)
        pairs = enumerate(functions)
        parts = (
            weights[k] * _with_poles(own, problem).residual(H)
            for k, own in pairs
            if own.has_frequencies
        )
        return jnp.concatenate(list(parts))

    linear = jax.linearize(residual, coordinates.origin)[1]
    back, identity = jax.linear_transpose(linear, coordinates.origin), jnp.eye(len(moves))
    gram = jax.lax.map(lambda x: back(linear(x))[0], identity) * jnp.outer(moves, moves)
    gram += jnp.diag(_POLE_CURVATURE * coordinates.is_pole)
    units = or_one(jnp.diag(gram)) ** -0.5
    gram = gram * jnp.outer(units, units) + (agreement() + (jnp.diag(gram) == 0)[None]) * identity
    return (moves * units)[:, None] * lapack.inverse_root(gram).T


def linearized_cost(problem: ConvexProblem, held: tuple[Iterate, Continuation]) -> Array:
    """Has the derivative of the cost at a local minimum, by the envelope theorem."""
    (_, H, functions), at = held
    H = _Equalities(constant(problem), H).restored(problem, H)
    pairs = zip(_functions(problem, H), functions, strict=True)
    read = [(new.sampled_like(old), own) for (new, own), old in pairs]
    pairs = zip(constant(problem.factors()), functions, strict=False)
    scale = or_one(jnp.sum(jnp.stack([factor * own.unit for factor, own in pairs])))
    return _smooth_cost(problem, read, at, scale)[0] * scale
