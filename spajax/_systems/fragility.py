"""How much a loop depends on the last digits of its controller."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.tracing import epsilon, safe_norm
from .connect import close_loop
from .norms import h2_norm
from .plant import Plant
from .statespace import StateSpace


def rounding_of_zero(plant: Plant) -> Float[Array, ""]:
    """A norm that should vanish is known only to this: a thousand roundings of its first terms."""
    A, Bw, C = jnp.abs(plant.A), jnp.abs(plant.Bw), jnp.abs(plant.C)
    return epsilon() ** 0.8 * safe_norm(jnp.abs(plant.Dzw) + C @ (Bw + A @ Bw))


def h2_under_rounding(plant: Plant, controller: StateSpace) -> Float[Array, " 2"]:
    """The loop's H2 norm as it stands, and after one more rounding of the controller.

    That rounds A − I and not A, so that it tests large gains and leaves slow poles alone.
    """

    def norm(roundings: Array) -> Array:
        noise = np.random.default_rng(0)

        def error(matrix: Array) -> Array:
            return roundings * epsilon() * noise.normal(size=matrix.shape) * matrix

        A, B, C, D = controller.A, controller.B, controller.C, controller.D
        A, B, C, D = A + error(A - jnp.eye(len(A))), B + error(B), C + error(C), D + error(D)
        return h2_norm(close_loop(plant, StateSpace(A, B, C, D, plant.dt)))

    return jax.lax.map(norm, jnp.array([0.0, 1.0]))
