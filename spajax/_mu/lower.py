"""A lower bound on μ, with the perturbation that attains it.

If Q has the blocks' structure and λ is a real eigenvalue of QM, then Δ = Q/λ makes I − MΔ singular.
So a descent over Q and the frequency makes |λ| large and its angle small, and Newton's method then
removes that angle. It starts from the inputs that attain the upper bound, where the two often meet.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._linalg import lapack
from .._linalg.safe import on_circle, or_one, safe_norm, safe_sqrt
from .._linalg.tolerances import half_precision
from .._solvers.descent import begin, descend
from .._solvers.optimizers import quasi_newton
from .._systems.statespace import StateSpace, in_balanced_units, response_at
from .._tracing.control import Flag
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .scalings import Centre, worst_inputs
from .structure import Structure

# μ has local maxima, so seeded starts run: so many, for so many evaluations. A plot takes fewer.
THOROUGH, BRIEF = (8, 300), (2, 80)
# The price of a radian of the eigenvalue's angle, in units of log |λ|.
_PENALTY = 10.0
_CORRECTIONS = 8
# At ±1 a real block would have no slope to leave by.
_INSIDE = 0.99


class Attained(NamedTuple):
    # 1/‖Δ‖, or zero with Δ = 0 if none was found.
    gain: Float[Array, ""]
    angle: Float[Array, ""]
    perturbation: Complex[Array, "w z"]
    # The derivative of the gain is Re Σ gradient·dM at that angle.
    gradient: Complex[Array, "z w"]


def linearized_gain(system: StateSpace, attained: Attained) -> Float[Array, ""]:
    """Has the derivative of the bound, though not its value."""
    return jnp.sum(attained.gradient * response_at(system, attained.angle[None])[0]).real


class _Directions:
    """The Q of norm at most 1. A scalar block is sin a or exp(ia), and a full one has rank one.

    The variables are each block's a, and then the real and imaginary parts of (u, v) in Q = uvᴴ.
    """

    def __init__(self, structure: Structure) -> None:
        blocks = structure.blocks
        self.of_w, self.of_z = structure.members(0), structure.members(1)
        self.is_real = np.array([block.real for block in blocks])
        self.is_scalar = np.array([block.repeated or block.size == (1, 1) for block in blocks])
        self.full = self.of_w.T @ np.diag(~self.is_scalar) @ self.of_z
        self.diagonal = np.zeros_like(self.full)
        for own in np.flatnonzero(self.is_scalar):
            self.diagonal[self.of_w[own] > 0, self.of_z[own] > 0] = 1

    def at(self, x: Float[Array, " variables"]) -> tuple[Complex[Array, "w z"], Float[Array, ""]]:
        """With its norm."""
        phases, parts = jnp.split(x, [len(self.is_real)])
        u, v = jnp.split(jax.lax.complex(*parts.reshape(2, -1)), [len(self.full)])
        scalars = jnp.where(self.is_real, jnp.sin(phases), on_circle(phases))
        Q = jnp.outer(_unit(u, self.of_w), _unit(v, self.of_z).conj()) * self.full
        norm = jnp.max(jnp.where(self.is_real, jnp.abs(jnp.sin(phases)), 1))
        return Q + self.diagonal * (scalars @ self.of_w)[:, None], norm

    def aligned(self, z: Complex[Array, " z"], w: Complex[Array, " w"]) -> Array:
        """The variables whose Q comes nearest to mapping z to w."""
        overlaps = (w * (z @ self.diagonal.T).conj()) @ self.of_w.T
        ratios = overlaps.real / or_one(jnp.abs(z) ** 2 @ self.of_z.T)
        sines = jnp.clip(ratios, -_INSIDE, _INSIDE)
        phases = jnp.where(self.is_real, jnp.arcsin(sines), jnp.angle(overlaps))
        both = jnp.append(_unit(w, self.of_w), _unit(z, self.of_z))
        return jnp.concatenate([phases, both.real, both.imag])


def _unit(vector: Complex[Array, " k"], members: np.ndarray) -> Complex[Array, " k"]:
    """In each block."""
    return vector / (or_one(safe_sqrt((vector.real**2 + vector.imag**2) @ members.T)) @ members)


def _eigenvalue(Q: Complex[Array, "w z"], M: Complex[Array, "z w"]) -> Complex[Array, ""]:
    """The one that is largest and nearest to real, with its first derivative."""
    values, left, right = lapack.eig(constant(Q @ M))
    best = jnp.argmax(values.real**2 / or_one(jnp.abs(values)))
    y, x = left[:, best].conj(), right[:, best]
    moving = y @ Q @ M @ x / (y @ x)
    return values[best] + jnp.nan_to_num(moving - constant(moving))


def _logarithm(value: Complex[Array, ""]) -> Float[Array, " 2"]:
    """That of its size, and its angle from the real axis."""
    own = jnp.log(value**2) / 2
    return jnp.stack([own.real, own.imag])


@compiled
def lower_bound(
    system: StateSpace,
    structure: Structure,
    angle: Array,
    centre: Centre,
    moves: Flag,
    effort: tuple[int, int],
) -> Attained:
    """Of constants, from the `centre` at an angle. If that `moves`, it finds a peak nearby."""
    system, directions, (starts, budget) = in_balanced_units(system), _Directions(structure), effort
    poles = lapack.eigvals(system.A) if system.order else jnp.zeros(0)
    # The response changes little within the distance of the nearest pole.
    reach = moves * jnp.min(jnp.abs(on_circle(angle) - poles), initial=1)

    def response(x: Array) -> Array:
        return response_at(system, angle + reach * x[:1])[0]

    def logarithm(x: Array) -> Float[Array, " 2"]:
        return _logarithm(_eigenvalue(directions.at(x[1:])[0], response(x)))

    def merit(x: Array) -> tuple[Array, Array]:
        size, tilt = logarithm(x)
        return _PENALTY * jnp.abs(tilt) - size, size

    def corrected(x: Array, _: None) -> tuple[Array, None]:
        tilt, slope = jax.value_and_grad(lambda x: logarithm(x)[1])(x)
        # At 0 and π the eigenvalue is real already, and has no slope.
        return x - jnp.where(jnp.abs(tilt) > 0, tilt * slope / or_one(slope @ slope), 0), None

    def from_input(w: Array) -> tuple[Array, Array]:
        x = jnp.append(0.0, directions.aligned(M @ w / jnp.sqrt(or_one(centre.value)), w))
        method, zero = quasi_newton(len(x)), jnp.zeros(())
        first = begin(x, zero, method.transformation.init(x), zero)
        x = descend(merit, first, method, lambda _, same: (same, np.False_), budget).point.x
        x = jax.lax.scan(corrected, x, length=_CORRECTIONS)[0]
        (size, tilt), norm = logarithm(x), directions.at(x[1:])[1]
        return x, jnp.where(jnp.abs(tilt) <= half_precision(), jnp.exp(size) / norm, 0)

    M = response_at(system, angle[None])[0]
    inputs = worst_inputs(structure, M, centre)
    inputs = jnp.where(jnp.isfinite(inputs).all(), inputs, jnp.eye(len(inputs)))
    mixes = np.random.default_rng(0).normal(size=(starts, len(inputs), 2)) @ [1, 1j]
    found, gains = jax.lax.map(from_input, jnp.asarray(mixes) @ inputs.T)
    gains = jnp.nan_to_num(gains)
    x, gain = found[jnp.argmax(gains)], jnp.max(gains)

    # The multiplier of the condition that the eigenvalue is real.
    slopes, Q, M = jax.jacrev(logarithm)(x), directions.at(x[1:])[0], response(x)
    price = slopes[0] @ slopes[1] / jnp.maximum(safe_norm(slopes[1]) ** 2, half_precision())
    gradient = jax.grad(lambda M: _logarithm(_eigenvalue(Q, M)) @ jnp.stack([1, -price]))(M)
    signed = jnp.angle(on_circle(angle + reach * x[0]))
    parts = (Q / _eigenvalue(Q, M).real, gain * gradient)
    parts = (jnp.where(gain > 0, jnp.where(signed < 0, own.conj(), own), 0) for own in parts)
    return Attained(gain, jnp.where(gain > 0, jnp.abs(signed), angle), *parts)
