"""The bilinear image of a continuous plant, on which its controllers are designed.

With time in units of 1/α and R = (I − A)⁻¹, its state is ξ = x − R·(Bu + Bw w), and

    ξ⁺ = R·(I + A)·ξ + 2R²·(Bu + Bw w)

A controller's image closes the image of its loop. In state feedback the controller sees x, and not
ξ, so there the image has a `Dyu` and a `Dyw` although it has no `Cy`.

An H2 norm is finite only if the loop vanishes at s = ∞. In output feedback that fixes the
controller's feedthrough, and state feedback has no say in it. Q is then strictly proper in s.
"""

import jax.numpy as jnp

from .._linalg.flows import cayley
from .._tracing.control import Number
from .._tracing.programs import compiled
from .bilinear import for_continuous_h2, state_feedthrough
from .plant import Image, Plant, plant_of
from .statespace import StateSpace, with_fields


@compiled
def image_of_plant(plant: Plant, image: Image) -> Plant:
    P, (A, R) = plant, cayley(plant.A / image.rate)
    from_u, from_w = R @ P.B / image.rate, R @ P.Bw / image.rate
    sensors = (None, from_w, from_u)
    if P.Cy is not None and P.Dyw is not None and P.Dyu is not None:
        sensors = (P.Cy, P.Dyw + P.Cy @ from_w, P.Dyu + P.Cy @ from_u)
    outputs = (P.C, P.D + P.C @ from_u, P.Dzw + P.C @ from_w)
    return plant_of(A, 2 * R @ from_u, 2 * R @ from_w, *outputs, *sensors, image=image)


def plant_from_image(plant: Plant) -> Plant:
    """With time in units of 1/α. Rounding takes the place of the zeros in its feedthrough."""
    P, (n, p) = plant, plant.B.shape
    steps = jnp.hstack([P.A - jnp.eye(n), P.B, P.Bw])
    A, direct = jnp.split(state_feedthrough(P.A, steps), [n], axis=1)
    B, Bw = jnp.split(direct - A @ direct, [p], axis=1)
    from_u, from_w = jnp.split(direct, [p], axis=1)
    sensors = ()
    if P.Cy is not None and P.Dyw is not None and P.Dyu is not None:
        sensors = (P.Cy, P.Dyw - P.Cy @ from_w, P.Dyu - P.Cy @ from_u)
    return plant_of(A, B, Bw, P.C, P.D - P.C @ from_u, P.Dzw - P.C @ from_w, *sensors)


def at_higher_rate(plant: Plant, factor: Number) -> Plant:
    """Another image of the same plant, with the same unit of time."""
    assert plant._image is not None
    return image_of_plant(plant_from_image(plant), with_fields(plant._image, rate=factor))


def has_fixed_feedthrough(plant: Plant) -> bool:
    """Whether it is an image whose Q is strictly proper, and whose H2 norms are continuous."""
    image = plant._image
    return image is not None and (image.is_state_feedback or image.feedthrough is not None)


def with_free_feedthrough(plant: Plant) -> Plant:
    """For a problem with no H2 term."""
    if plant._image is None:
        return plant
    return with_fields(plant, _image=with_fields(plant._image, feedthrough=None))


def for_h2(loop: StateSpace, plant: Plant) -> StateSpace:
    """The system whose discrete H2 norm counts as that of one of the plant's loops."""
    return for_continuous_h2(loop) if has_fixed_feedthrough(plant) else loop
