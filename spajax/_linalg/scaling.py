"""Units for the states in which no entry of a system dwarfs the others."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .tracing import or_one

# A companion form of order 20 settles in about a hundred sweeps.
_MAX_SWEEPS = 400
# In powers of two. The result is rounded to whole ones, so finer work would be lost.
_SETTLED = 0.02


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


class _Sweep(NamedTuple):
    count: Int[Array, ""]
    exponents: Float[Array, " n"]
    largest_move: Float[Array, ""]


@jax.jit
def balancing_units(
    rates: Float[Array, "n n"], B: Float[Array, "n p"], C: Float[Array, "m n"]
) -> Units:
    """Osborne's balancing of [[rates, B], [C, 0]], which evens what enters and leaves each state.

    `rates` is A in continuous time, and A − I in discrete time.
    """
    rates, B, C = jax.lax.stop_gradient((rates, B, C))
    # Logarithms keep entries such as 1e23 within the range of float32.
    links = jnp.log2(jnp.abs(jnp.where(jnp.eye(len(rates), dtype=bool), 0, rates)))
    driven = jnp.log2(jnp.max(jnp.abs(B), axis=1, initial=0))
    seen = jnp.log2(jnp.max(jnp.abs(C), axis=0, initial=0))
    own_rate = jnp.log2(jnp.max(jnp.abs(jnp.diag(rates)), initial=0))

    def sweep(state: _Sweep) -> _Sweep:
        e = state.exponents
        entering = jnp.maximum(jnp.max(links + e[None, :], axis=1), driven) - e
        leaving = jnp.maximum(jnp.max(links - e[:, None], axis=0), seen) + e
        has_entry, has_exit = jnp.isfinite(entering), jnp.isfinite(leaving)
        # A state with only one side has nothing to balance, so it takes the system's own pace.
        pace = jnp.max(jnp.where(has_entry & has_exit, (entering + leaving) / 2, own_rate))
        pace = jnp.where(jnp.isfinite(pace), pace, 0)
        excess = jnp.where(has_entry, entering, pace) - jnp.where(has_exit, leaving, pace)
        # All states move at once, so each goes only part of its way.
        return _Sweep(state.count + 1, e + excess / 3, jnp.max(jnp.abs(excess)) / 3)

    start = _Sweep(jnp.array(0), jnp.zeros(len(rates)), jnp.ones(()))
    exponents = jax.lax.while_loop(
        lambda state: (state.count < _MAX_SWEEPS) & (state.largest_move > _SETTLED), sweep, start
    ).exponents
    return Units(or_one(jnp.ldexp(jnp.ones(len(rates)), jnp.round(exponents).astype(int))))
