"""The Takenaka–Malmquist basis: an orthonormal basis for given poles, as a cascade of sections.

A section is the orthogonal matrix [[F, g], [h, d]], with basis functions (zI − F)⁻¹g and the
all-pass d + h(zI − F)⁻¹g that multiplies all later sections. Each is stored as 3 × 3; one with a
single pole leaves its second slot empty.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._linalg.safe import on_circle, or_one, safe_sqrt
from .._linalg.tolerances import few_roundings, half_precision
from .._systems.statespace import StateSpace, system_of
from .._tracing.control import Count, Flag, Number
from .._tracing.derivatives import constant


class Sections(eqx.Module):
    matrices: Float[Array, "sections 3 3"]
    poles: Complex[Array, " count"]
    slots: tuple[int, ...] = eqx.field(static=True)

    @property
    def count(self) -> int:
        return len(self.slots)

    def __add__(self, later: "Sections") -> "Sections":
        slots = tuple(slot + 2 * len(self.matrices) for slot in later.slots)
        matrices = jnp.concatenate([self.matrices, later.matrices])
        return Sections(matrices, jnp.concatenate([self.poles, later.poles]), self.slots + slots)

    def at(self, angles: Float[Array, " count"]) -> Complex[Array, "count functions"]:
        """The basis functions at z = exp(i·angles)."""
        z, U = on_circle(angles)[:, None], self.matrices[None] + 0j
        a, b, c, d = z - U[..., 0, 0], U[..., 0, 1], U[..., 1, 0], z - U[..., 1, 1]
        first = (d * U[..., 0, 2] + b * U[..., 1, 2]) / (a * d - b * c)
        second = (c * U[..., 0, 2] + a * U[..., 1, 2]) / (a * d - b * c)
        all_pass = U[..., 2, 2] + U[..., 2, 0] * first + U[..., 2, 1] * second
        earlier = jnp.cumprod(all_pass, axis=1) * all_pass.conj()
        functions = jnp.stack([first * earlier, second * earlier], axis=2)
        return self.filled(functions.reshape(len(angles), 2 * len(self.matrices)), axis=1)

    def filled(self, array: Array, axis: int) -> Array:
        """`array` without the entries of the empty slots."""
        if self.slots == tuple(range(self.count)):
            return jax.lax.slice_in_dim(array, 0, self.count, axis=axis)
        return array[(slice(None),) * axis + (np.array(self.slots),)]

    def system(self) -> StateSpace:
        """One input, and an output for each basis function."""
        count, U = len(self.matrices), self.matrices
        F, g, h, d = U[:, :2, :2], U[:, :2, 2], U[:, 2, :2], U[:, 2, 2]
        own, places = np.eye(count, count + 1), np.arange(count)
        # A section's input is the output h·x of each earlier one, and the system's input, times
        # the feedthrough d of all those between.
        sources = np.append(places, -1)
        between = jnp.where(places[:, None] > sources[None], d[:, None], 1)
        through = jnp.cumprod(jnp.pad(between, ((1, 0), (0, 0)), constant_values=1), axis=0)[:-1]
        outputs = jnp.vstack([h, np.array([[1.0, 0.0]])])
        inputs = ((places[:, None] > sources[None]) * through)[:, :, None] * outputs[None]
        update = g[:, :, None, None] * inputs[:, None] + own[:, None, :, None] * F[:, :, None, :]
        update = self.filled(update.reshape(2 * count, 2 * count + 2), axis=0)
        return system_of(self.filled(update, axis=1), update[:, -2:-1], jnp.eye(self.count))


def delay() -> Sections:
    """A pole at zero."""
    return Sections(jnp.array([[[0.0, 0, 1], [0, 0, 0], [1, 0, 0]]]), jnp.zeros(1, complex), (0,))


def is_real(poles: Complex[Array, " count"]) -> Array:
    return abs(poles.imag) <= few_roundings()


def pair_up(poles: Complex[Array, " count"], last: Flag = False) -> Complex[Array, " count"]:
    """The poles with conjugates adjacent and the real ones last, in an order of their own.

    Real poles that `last` marks come after all others.
    """
    fixed = constant(poles)
    real, upper = is_real(fixed), fixed.imag > 0
    # Ranking each half plane on its own keeps repeated pairs from interleaving.
    key = jnp.where(last, 2, -fixed.real - 0.00123457 * jnp.abs(fixed.imag))
    group = jnp.where(real, 2, jnp.where(upper, 0, 1))
    index = np.arange(len(poles))
    ties = (key[None, :] == key[:, None]) & (index[None, :] < index[:, None])
    ahead = (key[None, :] < key[:, None]) | ties
    rank = jnp.sum(ahead & (group[None, :] == group[:, None]), axis=1)
    place = jnp.where(real, jnp.sum(~real) + rank, 2 * rank + group)
    return jnp.sum(jnp.where(place[None, :] == index[:, None], poles[None, :], 0), axis=1)


def is_padding(count: int, used: Count | None) -> Flag:
    """Which of so many places lie past the first `used`, which may have been rounded."""
    return False if used is None else jnp.arange(count) > used - 0.5


def sections_of(poles: Complex[Array, " count"], used: Count | None = None) -> Sections:
    """The poles past the first `used`, which must be zero, get the last sections."""
    if not len(poles):
        return Sections(jnp.zeros((0, 3, 3)), poles, ())
    first, second, single = _split(pair_up(poles, is_padding(len(poles), used)))
    at_one, at_minus_one = ((1 - first) * (1 - second)).real, ((1 + first) * (1 + second)).real
    matrices = _matrices(at_one, at_minus_one, (first * second).real, single.real)
    return Sections(matrices, poles, tuple(range(len(poles))))


def parameters_of(
    poles: Complex[Array, " count"], radius: Array, used: Count | None = None
) -> Float[Array, " count"]:
    """The parameters that give these poles, after pulling any outside `radius` to just inside."""
    poles = pair_up(poles, is_padding(len(poles), used)) / radius
    limit = largest_radius()
    first, second, single = _split(poles * limit / jnp.maximum(jnp.abs(poles), limit))
    ratio = ((1 - first) * (1 - second)).real / ((1 + first) * (1 + second)).real
    pairs = jnp.stack([jnp.log(ratio) / 2, jnp.arctanh((first * second).real)], axis=1)
    return jnp.concatenate([pairs.ravel(), jnp.arctanh(single.real)])


def sections_from(parameters: Float[Array, " count"], radius: Array) -> Sections:
    """Any parameters give stable poles within `radius`: those of z² + k₁(1 + k₂)z + k₂, scaled."""
    r1, r2, single = _split(parameters)
    k2 = jnp.tanh(r2)
    # 1 ± tanh(r) as a sigmoid keeps its digits for poles next to ±1.
    common, shrink = 4 * radius * jax.nn.sigmoid(2 * r2), (1 - radius) * (1 - radius * k2)
    at_one, at_minus_one = (shrink + common * jax.nn.sigmoid(2 * r) for r in (r1, -r1))
    matrices = _matrices(at_one, at_minus_one, radius**2 * k2, radius * jnp.tanh(single))
    return Sections(matrices, poles_from(parameters, radius), tuple(range(len(parameters))))


def slowed(parameters: Float[Array, " count"], factor: float) -> Float[Array, " count"]:
    """Those of the poles whose rates (1 − p)/(1 + p) are `factor` times lower."""
    (r1, r2, single), shift = _split(parameters), np.log(factor)
    # A pair's rates have the product exp(2r₁) and the sum exp(−2r₂)·(1 + exp(2r₁)).
    r2 = r2 + (shift + jax.nn.softplus(2 * (r1 - shift)) - jax.nn.softplus(2 * r1)) / 2
    return jnp.concatenate([jnp.stack([r1 - shift, r2], axis=1).ravel(), single + shift / 2])


class Factors(NamedTuple):
    """A pair of poles is centre ± √discriminant, which stay smooth where the poles meet."""

    centres: Float[Array, " pairs"]
    discriminants: Float[Array, " pairs"]
    single: Float[Array, " odd"]


def factors_from(parameters: Float[Array, " count"], radius: Array) -> Factors:
    r1, r2, single = _split(parameters)
    centre = -jnp.tanh(r1) * (1 + jnp.tanh(r2)) / 2
    discriminant = centre**2 - jnp.tanh(r2)
    return Factors(radius * centre, radius**2 * discriminant, radius * jnp.tanh(single))


def poles_from(parameters: Float[Array, " count"], radius: Array) -> Complex[Array, " count"]:
    centre, discriminant, single = factors_from(parameters, jnp.ones(()))
    offset = safe_sqrt(discriminant) + 1j * safe_sqrt(-discriminant)
    pairs = jnp.stack([centre + offset, centre - offset], axis=1).ravel()
    poles = jnp.concatenate([pairs, single])
    return radius * poles / jnp.maximum(safe_sqrt((poles * poles.conj()).real), 1)


def _split(values: Array) -> tuple[Array, Array, Array]:
    paired = len(values) // 2 * 2
    return values[0:paired:2], values[1:paired:2], values[paired:]


def _matrices(at_one: Array, at_minus_one: Array, k2: Array, single: Array) -> Array:
    """From each pair's monic polynomial at z = 1, −1 and 0, and at most one more real pole."""
    total = at_one + at_minus_one
    k1, c1 = (at_one - at_minus_one) / total, 2 * jnp.sqrt(at_one * at_minus_one) / total
    c2, zero = jnp.sqrt((1 - k2) * total / 2), jnp.zeros_like(k2)
    matrices = jnp.stack([-k1, -c1 * k2, c1 * c2, c1, -k1 * k2, k1 * c2, zero, c2, k2], axis=1)
    if len(single):
        s, zero = jnp.sqrt((1 - single) * (1 + single)), jnp.zeros_like(single)
        last = jnp.stack([single, zero, s, zero, zero, zero, s, zero, -single], axis=1)
        matrices = jnp.vstack([matrices, last])
    return matrices.reshape(-1, 3, 3)


def largest_radius() -> float:
    """How near the circle a free pole may come."""
    return 1 - half_precision()


def within(poles: Complex[Array, " count"], radius: Number) -> Complex[Array, " count"]:
    """With those outside `radius` pulled in to it."""
    return poles * jnp.minimum(1, radius / or_one(jnp.abs(poles)))
