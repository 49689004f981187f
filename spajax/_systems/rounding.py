"""How much a loop depends on the last digits of its matrices, by first-order perturbation.

δG = C(zI − A)⁻¹·δA·(zI − A)⁻¹B
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.safe import or_one, safe_norm
from .._linalg.tolerances import epsilon, rounding
from .._tracing.control import Number, each, staged
from .._tracing.programs import compiled
from .connect import closed_by
from .norms import h2_of
from .plant import Plant
from .plant_image import for_h2
from .statespace import StateSpace, system_of


@compiled
def rounding_of_zero(plant: Plant) -> Float[Array, ""]:
    """A norm that should vanish is known only to this share of its first terms."""
    A, Bw, C = jnp.abs(plant.A), jnp.abs(plant.Bw), jnp.abs(plant.C)
    return rounding() * safe_norm(jnp.abs(plant.Dzw) + C @ (Bw + A @ Bw))


@compiled
def rounding_effect(
    system: StateSpace, scale: Number, terms: Float[Array, "n n"] | None = None
) -> Float[Array, ""]:
    """How far rounding A can move the response, as a share of `scale` plus the gain there.

    To first order that is ε·|C R|·|A|·|R B|, with R = (zI − A)⁻¹. It is taken at z = ±1, where
    sampling puts multiple zeros: k poles at a distance δ from them make it about ε/δᵏ. Where A is
    a sum, `terms` adds up their absolute values.
    """
    A, B, C, D = system.A, system.B, system.C, system.D
    R = jax.vmap(lambda z: lapack.inverse(z * jnp.eye(len(A)) - A))(np.array([1.0, -1.0]))
    moved = jnp.abs(C @ R) @ (jnp.abs(A) if terms is None else terms) @ jnp.abs(R @ B)
    return epsilon() * jnp.max(moved) / or_one(scale + jnp.max(jnp.abs(C @ R @ B + D[None])))


@staged
def h2_under_rounding(plant: Plant, controller: StateSpace) -> Float[Array, " 2"]:
    """The loop's H2 norm as it stands, and after one more rounding of the controller."""
    return each(lambda size: h2_of(_rounded_loop(plant, controller, size)), np.array([0.0, 1.0]))


@compiled
def _rounded_loop(plant: Plant, controller: StateSpace, roundings: Array) -> StateSpace:
    """Rounds A − I and not A, so that it tests large gains and leaves slow poles alone."""
    noise = np.random.default_rng(0)

    def error(matrix: Array) -> Array:
        return roundings * epsilon() * noise.normal(size=matrix.shape) * matrix

    A, B, C, D = controller.A, controller.B, controller.C, controller.D
    A, B, C, D = A + error(A - jnp.eye(len(A))), B + error(B), C + error(C), D + error(D)
    return for_h2(closed_by(plant, system_of(A, B, C, D)), plant)
