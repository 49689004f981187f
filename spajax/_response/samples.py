"""The closed loop on a grid of frequencies, as an affine function of Q's coefficients."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from .._linalg import lapack
from .._linalg.small import product
from .._poles.sections import Sections
from .._systems.connect import disturbance_path
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, response_at, system_of
from .._tracing.programs import compiled
from .loop import Coefficients, Loop


class Path(eqx.Module):
    """Chosen channels of the closed loop: T₁₁ + T₁₂ Q T₂₁ with Q = Σ functionₖ·Hₖ."""

    loop: Loop
    sections: Sections
    nominal: Plant
    innovation: StateSpace

    def system(self, H: Coefficients) -> StateSpace:
        if not len(H):
            return disturbance_path(self.nominal)
        return self.loop.closed(
            self.nominal, self.innovation, self.loop.parameter(self.sections, H)
        )

    def modes(self) -> Complex[Array, " modes"]:
        """The poles of every closed loop in the family."""
        parts = [lapack.eigvals(self.nominal.A), self.sections.poles]
        if self.innovation.order and self.loop.gain is None:
            parts.append(lapack.eigvals(self.innovation.A))
        return jnp.concatenate(parts)

    @compiled
    def sample(self, angles: Float[Array, " count"]) -> "Samples":
        nominal, q = self.nominal, self.nominal.Bw.shape[1]
        B, D = jnp.hstack([nominal.Bw, nominal.B]), jnp.hstack([nominal.Dzw, nominal.D])
        both = response_at(system_of(nominal.A, B, nominal.C, D), angles)
        functions = self.loop.basis_sections(self.sections).at(angles)
        if self.loop.has_constant(self.sections):
            functions = functions * jnp.exp(1j * angles)[:, None]
        static = self.innovation.order == 0
        right = self.innovation.D if static else response_at(self.innovation, angles)
        return Samples(
            angles, both[:, :, :q], both[:, :, q:], functions, right, jnp.ones(len(angles), bool)
        )


@compiled
def error_of(loop: Loop, sections: Sections, H: Coefficients) -> StateSpace:
    """weight·(closed loop − target)."""
    return Path(loop, sections, loop.error(), loop.innovation()).system(H)


class Samples(eqx.Module):
    angles: Float[Array, " count"]
    nominal: Complex[Array, "count m q"]
    left: Complex[Array, "count m p"]
    functions: Complex[Array, "count functions"]
    right: Float[Array, "innovations q"] | Complex[Array, "count innovations q"]

    # The frequencies that count.
    awake: Bool[Array, " count"]

    def rearranged(self, arrange: Callable[..., Array], *others: "Samples") -> "Samples":
        """Applies `arrange` to each array over frequencies, with its like from `others`."""
        return jax.tree.map(
            lambda own, *rest: own if own is self.right and own.ndim == 2 else arrange(own, *rest),
            self,
            *others,
        )

    def at(self, H: Coefficients) -> Complex[Array, "count m q"]:
        static = self.right.ndim == 2
        H = jnp.tensordot(H, self.right, 1) if static else H
        Q = jnp.tensordot(self.functions.real, H, 1) + 1j * jnp.tensordot(self.functions.imag, H, 1)
        return self.nominal + product(self.left, Q if static else product(Q, self.right))
