"""How much a loop depends on the last digits of its matrices, by first-order perturbation.

δG = C(zI − A)⁻¹·δA·(zI − A)⁻¹B
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.safe import or_one, safe_norm
from .._linalg.tolerances import epsilon, rough_agreement, rounding
from .._tracing.control import Number, each, numbers, staged
from .._tracing.programs import compiled
from .bilinear import for_continuous_h2, from_image, h2_unit, own_image
from .connect import closed_by
from .norms import h2_of
from .plant import Plant
from .plant_image import for_h2, has_fixed_feedthrough, plant_from_image
from .statespace import StateSpace, series, system_of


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
    if plant._image is None:
        return each(
            lambda size: h2_of(_rounded_loop(plant, controller, size)), np.array([0.0, 1.0])
        )
    xp, (loop, is_decided) = numbers(), _continuous_loop(plant, controller)
    exact = h2_of(for_h2(closed_by(plant, controller), plant))
    return xp.stack([exact, xp.where(is_decided, h2_of(loop), np.inf)])


@compiled
def _rounded_loop(plant: Plant, controller: StateSpace, roundings: Array) -> StateSpace:
    """Rounds A − I and not A, so that it tests large gains and leaves slow poles alone."""
    return closed_by(plant, _rounded(controller, jnp.eye(controller.order), roundings))


@compiled
def _continuous_loop(plant: Plant, controller: StateSpace) -> tuple[StateSpace, Array]:
    """Has the H2 norm of an image's loop, but is closed by the matrices that the user gets.

    It takes an image at its own rate, since the plant's would lose the digits of fast poles. The
    second result is false if rounding may decide on which side of s = 0 a pole lies.
    """
    assert plant._image is not None
    controller = from_image(controller, 1.0, plant._image.feedthrough)
    loop = closed_by(plant_from_image(plant), _rounded(controller, 0, 1))
    # The share by which rounding the entries moves the product of the poles, to first order.
    moved = epsilon() * jnp.sum(jnp.abs(lapack.inverse(loop.A).T * loop.A))
    if not has_fixed_feedthrough(plant):
        # The discrete H2 norm is the continuous one after this lag.
        lag = np.eye(len(loop.D))
        loop = series(loop, system_of(-lag, lag, 2**0.5 * lag))
    image, rate = own_image(loop)
    image = for_continuous_h2(image)
    return system_of(image.A, h2_unit(rate) * image.B, image.C), moved <= rough_agreement()


def _rounded(controller: StateSpace, kept: Number, roundings: Number) -> StateSpace:
    noise = np.random.default_rng(0)

    def error(matrix: Array) -> Array:
        return roundings * epsilon() * noise.normal(size=matrix.shape) * matrix

    A, B, C, D = controller.A, controller.B, controller.C, controller.D
    return system_of(A + error(A - kept), B + error(B), C + error(C), D + error(D))
