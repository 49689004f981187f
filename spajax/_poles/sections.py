"""Poles as a cascade of orthogonal sections, which gives an orthonormal basis of their span.

A section is the orthogonal matrix [[F, g], [h, d]], with basis functions (zI − F)⁻¹g and the
all-pass d + h(zI − F)⁻¹g that multiplies all later sections. Each is stored as 3 × 3; one with a
single pole leaves its second slot empty.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._linalg.tracing import epsilon, safe_sqrt
from .._systems.arguments import as_array
from .._systems.statespace import StateSpace


class Sections(eqx.Module):
    matrices: Float[Array, "sections 3 3"]
    slots: tuple[int, ...] = eqx.field(static=True)

    def __add__(self, later: "Sections") -> "Sections":
        slots = tuple(slot + 2 * len(self.matrices) for slot in later.slots)
        return Sections(jnp.concatenate([self.matrices, later.matrices]), self.slots + slots)

    def at(self, angles: Float[Array, " count"]) -> Complex[Array, "count functions"]:
        """The basis functions at z = exp(i·angles)."""
        z, U = jnp.exp(1j * angles)[:, None], self.matrices[None]
        a, b, c, d = z - U[..., 0, 0], U[..., 0, 1], U[..., 1, 0], z - U[..., 1, 1]
        first = (d * U[..., 0, 2] + b * U[..., 1, 2]) / (a * d - b * c)
        second = (c * U[..., 0, 2] + a * U[..., 1, 2]) / (a * d - b * c)
        all_pass = U[..., 2, 2] + U[..., 2, 0] * first + U[..., 2, 1] * second
        earlier = jnp.cumprod(all_pass, axis=1) * all_pass.conj()
        functions = jnp.stack([first * earlier, second * earlier], axis=2)
        return functions.reshape(len(angles), 2 * len(self.matrices))[
            :, np.array(self.slots, dtype=int)
        ]

    def system(self, dt: float) -> StateSpace:
        """One input, and an output for each basis function."""
        count = len(self.matrices)
        U, index = self.matrices, jnp.arange(count)
        F, g, h, d = U[:, :2, :2], U[:, :2, 2], U[:, 2, :2], U[:, 2, 2]

        def feed(signal: Array, section: tuple[Array, ...]) -> tuple[Array, Array]:
            # `signal` is a section's input, in terms of the states and then the input.
            position, h, d = section
            return (d * signal).at[position].add(h), signal

        entry = jnp.zeros((count + 1, 2)).at[count, 0].set(1)
        inputs = jax.lax.scan(feed, entry, (index, h, d))[1]
        update = (g[:, :, None, None] * inputs[:, None]).at[index, :, index].add(F)
        slots = np.array(self.slots, dtype=int)
        update = update.reshape(2 * count, 2 * count + 2)[slots]
        return StateSpace(update[:, slots], update[:, -2:-1], np.eye(len(slots)), None, dt)


def delay() -> Sections:
    """A pole at zero."""
    return Sections(jnp.array([[[0.0, 0, 1], [0, 0, 0], [1, 0, 0]]]), (0,))


def is_real(poles: Complex[Array, " count"]) -> Array:
    return abs(poles.imag) <= 8 * epsilon()


def pair_up(poles: Complex[Array, " count"]) -> Complex[Array, " count"]:
    """The poles with conjugates adjacent and the real ones last, in an order of their own."""
    fixed = jax.lax.stop_gradient(poles)
    real, upper = is_real(fixed), fixed.imag > 0
    # Ranking each half plane on its own keeps repeated pairs from interleaving.
    key = -fixed.real - 0.00123457 * jnp.abs(fixed.imag)
    group = jnp.where(real, 2, jnp.where(upper, 0, 1))
    index = jnp.arange(len(poles))
    ahead = (key[None, :] < key[:, None]) | (
        (key[None, :] == key[:, None]) & (index[None, :] < index[:, None])
    )
    rank = jnp.sum(ahead & (group[None, :] == group[:, None]), axis=1)
    place = jnp.where(real, jnp.sum(~real) + rank, 2 * rank + group)
    return jnp.sum(jnp.where(place[None, :] == index[:, None], poles[None, :], 0), axis=1)


def sections_of(poles: Complex[Array, " count"]) -> Sections:
    first, second, single = _split(pair_up(poles))
    at_one, at_minus_one = ((1 - first) * (1 - second)).real, ((1 + first) * (1 + second)).real
    return _sections(at_one, at_minus_one, (first * second).real, single.real)


def parameters_of(poles: Complex[Array, " count"], radius: Array) -> Float[Array, " count"]:
    """The parameters that give these poles, after pulling any outside `radius` to just inside."""
    poles = pair_up(poles) / radius
    limit = 1 - epsilon() ** 0.5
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
    return _sections(at_one, at_minus_one, radius**2 * k2, radius * jnp.tanh(single))


def poles_from(parameters: Float[Array, " count"], radius: Array) -> Complex[Array, " count"]:
    r1, r2, single = _split(parameters)
    centre = -jnp.tanh(r1) * (1 + jnp.tanh(r2)) / 2
    discriminant = centre**2 - jnp.tanh(r2)
    offset = safe_sqrt(discriminant) + 1j * safe_sqrt(-discriminant)
    pairs = jnp.stack([centre + offset, centre - offset], axis=1).ravel()
    poles = jnp.concatenate([pairs, jnp.tanh(single)])
    return radius * poles / jnp.maximum(safe_sqrt((poles * poles.conj()).real), 1)


def _split(values: Array) -> tuple[Array, Array, Array]:
    paired = len(values) // 2 * 2
    return values[0:paired:2], values[1:paired:2], values[paired:]


def _sections(at_one: Array, at_minus_one: Array, k2: Array, single: Array) -> Sections:
    """From each pair's monic polynomial at z = 1, −1 and 0, and at most one more real pole."""
    total = at_one + at_minus_one
    k1, c1 = (at_one - at_minus_one) / total, 2 * jnp.sqrt(at_one * at_minus_one) / total
    c2, zero = jnp.sqrt((1 - k2) * total / 2), jnp.zeros_like(k2)
    pairs = jnp.array([[-k1, -c1 * k2, c1 * c2], [c1, -k1 * k2, k1 * c2], [zero, c2, k2]])
    s, zero = jnp.sqrt((1 - single) * (1 + single)), jnp.zeros_like(single)
    singles = jnp.array([[single, zero, s], [zero, zero, zero], [s, zero, -single]])
    matrices = jnp.moveaxis(jnp.concatenate([pairs, singles], axis=2), 2, 0)
    return Sections(matrices, tuple(range(2 * len(k2) + len(single))))


class PoleSet(eqx.Module):
    """Poles that stay as given, and poles that follow unconstrained parameters."""

    fixed: Complex[Array, " fixed"]
    parameters: Float[Array, " free"]
    radius: Float[Array, ""]

    @property
    def count(self) -> int:
        return self.fixed.shape[-1] + self.parameters.shape[-1]

    def values(self) -> Complex[Array, " count"]:
        if not self.parameters.size:
            return self.fixed
        return jnp.concatenate([self.fixed, poles_from(self.parameters, self.radius)])

    def sections(self) -> Sections:
        if not self.parameters.size:
            return sections_of(self.fixed)
        return sections_of(self.fixed) + sections_from(self.parameters, self.radius)

    def moved_to(self, parameters: Float[Array, " free"]) -> "PoleSet":
        return PoleSet(self.fixed, parameters, self.radius)

    def freed(self) -> "PoleSet":
        """These fixed poles as free ones, in the same basis."""
        radius = jnp.asarray(largest_radius())
        return PoleSet(self.fixed[:0], parameters_of(self.fixed, radius), radius)


def largest_radius() -> float:
    """How near the circle a free pole may come."""
    return 1 - epsilon() ** 0.5


def fixed_poles(poles: Complex[Array, " count"]) -> PoleSet:
    return PoleSet(poles, as_array([], "parameters"), as_array(1, "radius"))
