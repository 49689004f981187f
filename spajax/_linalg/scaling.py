"""Osborne's balancing: a diagonal change of states x = S·x̃ that evens out S⁻¹AS, S⁻¹B and CS."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._tracing.control import repeat
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .safe import power_of_two

# A companion form of order 20 settles in about a hundred sweeps.
_MAX_SWEEPS = 400
# In powers of two. The result is rounded to whole ones, so finer work would be lost.
_SETTLED = 0.02
# A gain of less than a digit is not worth a change of units.
_MUCH = 10.0


class Units(NamedTuple):
    """x = scale·x̃. Each entry is a power of two, so the change rounds nothing."""

    scale: Float[Array, " n"]

    def dynamics(self, A: Float[Array, "n n"]) -> Float[Array, "n n"]:
        return self.inputs(self.outputs(A))

    def inputs(self, B: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return B / self.scale[:, None]

    def outputs(self, C: Float[Array, "k n"]) -> Float[Array, "k n"]:
        return C * self.scale[None, :]

    def inverse(self) -> "Units":
        return Units(1 / self.scale)

    def along(self, axes: Float[Array, "n n"]) -> "Coordinates":
        """The rows of `axes` are orthonormal in these units."""
        return Coordinates(self.inverse().inputs(axes.T), self.inverse().outputs(axes))


class Coordinates(NamedTuple):
    """x = T·x̃."""

    T: Float[Array, "n n"]
    inverse: Float[Array, "n n"]


class _Sweep(NamedTuple):
    number: Int[Array, ""]
    exponents: Float[Array, " nodes"]
    largest_move: Float[Array, ""]


@compiled
def balancing_units(
    rates: Float[Array, "n n"],
    B: Float[Array, "n p"] | None = None,
    C: Float[Array, "m n"] | None = None,
) -> Units:
    """Osborne's balancing of [[rates, B], [C, 0]], which evens what enters and leaves each state.

    `rates` is A in continuous time, and A − I in discrete time. A group of states that never
    returns what it takes has no such balance, so its strongest link gets the fastest rate.
    """
    rates, B, C = constant((rates, B, C))
    n = len(rates)
    driven = jnp.zeros(n) if B is None else jnp.max(jnp.abs(B), axis=1, initial=0)
    seen = jnp.zeros(n) if C is None else jnp.max(jnp.abs(C), axis=0, initial=0)
    # The last node stands for the inputs and outputs. Logarithms keep float32 from overflowing.
    links = jnp.log2(jnp.block([[jnp.abs(rates), driven[:, None]], [seen, jnp.zeros(1)]]))
    path = paths(jnp.isfinite(links))
    together, reached = path & path.T, path[:, n]

    def strongest(among: Array, links: Array, axis: int) -> Array:
        return jnp.max(jnp.where(among, links, -jnp.inf), axis=axis)

    def sweep(state: _Sweep) -> _Sweep:
        scaled = links + state.exponents[None, :] - state.exponents[:, None]
        inner = together & ~jnp.eye(n + 1, dtype=bool)
        excess = strongest(inner, scaled, 1) - strongest(inner, scaled, 0)
        pace = _finite(jnp.max(jnp.where(together, scaled, -jnp.inf)))
        entering = strongest(~together & reached[None, :], scaled, 1)
        outer = jnp.where(reached, entering, strongest(~together, scaled, 0))
        shift = _finite(strongest(together, outer[None, :], 1) - pace)
        # All states move at once, so each goes only part of its way to the balance.
        move = _finite(excess) / 3 + jnp.where(reached, shift, -shift)
        return _Sweep(state.number + 1, state.exponents + move - move[n], jnp.max(jnp.abs(move)))

    start = _Sweep(jnp.array(0), jnp.zeros(n + 1), jnp.ones(()))
    exponents = repeat(
        lambda state: (state.number < _MAX_SWEEPS) & (state.largest_move > _SETTLED), sweep, start
    ).exponents
    # Within the range of the floating-point type, with room for the entries themselves.
    limit = jnp.finfo(exponents.dtype).maxexp * 3 // 4
    return Units(power_of_two(jnp.round(exponents[:n].clip(-limit, limit)).astype(int)))


def units_if_unbalanced(A: Float[Array, "n n"]) -> Units:
    """Balancing units if they make A much smaller, and otherwise its own.

    Balancing also strengthens weak links, which makes close modes harder to tell apart.
    """
    units = balancing_units(A - jnp.eye(len(A)))
    helps = _MUCH * jnp.max(jnp.abs(units.dynamics(A))) < jnp.max(jnp.abs(A))
    return Units(jnp.where(helps, units.scale, 1))


def paths(linked: Bool[Array, "n n"]) -> Bool[Array, "n n"]:
    """Whether each row's node can be reached from each column's, itself included."""
    path = (linked | np.eye(len(linked), dtype=bool)).astype(jnp.float32)
    for _ in range((len(linked) - 2).bit_length()):
        path = jnp.minimum(path @ path, 1)
    return path > 0


def _finite(exponent: Array) -> Array:
    return jnp.where(jnp.isfinite(exponent), exponent, 0)
