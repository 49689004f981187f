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
from .bilinear import for_continuous_h2, from_image, image_of
from .plant import Image, Plant, plant_of
from .statespace import StateSpace, system_of, with_fields


@compiled
def image_of_plant(plant: Plant, image: Image) -> Plant:
    P, (A, R) = plant, cayley(plant.A / image.rate)
    from_u, from_w = R @ P.B / image.rate, R @ P.Bw / image.rate
    sensors = (None, from_w, from_u)
    if P.Cy is not None:
        sensors = (P.Cy, P.Dyw + P.Cy @ from_w, P.Dyu + P.Cy @ from_u)
    outputs = (P.C, P.D + P.C @ from_u, P.Dzw + P.C @ from_w)
    return plant_of(A, 2 * R @ from_u, 2 * R @ from_w, *outputs, *sensors, image=image)


def at_higher_rate(plant: Plant, factor: Number) -> Plant:
    """Another image of the same plant, which is fit for a lower bound alone."""
    (m, q), P = plant.Dzw.shape, plant
    B, C, D = jnp.hstack([P.Bw, P.B]), P.C, jnp.hstack([P.Dzw, P.D])
    if P.Cy is not None:
        C, D = jnp.vstack([C, P.Cy]), jnp.vstack([D, jnp.hstack([P.Dyw, P.Dyu])])
    new = image_of(from_image(system_of(P.A, B, C, D), jnp.ones(())), factor)
    outputs = {"C": new.C[:m], "D": new.D[:m, q:], "Dzw": new.D[:m, :q]}
    sensors = {} if P.Cy is None else {"Cy": new.C[m:], "Dyw": new.D[m:, :q]}
    return with_fields(P, A=new.A, B=new.B[:, q:], Bw=new.B[:, :q], **outputs, **sensors)


def has_fixed_feedthrough(plant: Plant) -> bool:
    """Whether it is an image whose Q is strictly proper, and whose H2 norms are continuous."""
    return plant._image is not None and (plant.Cy is None or plant._image.feedthrough is not None)


def with_free_feedthrough(plant: Plant) -> Plant:
    """For a problem with no H2 term."""
    if plant._image is None:
        return plant
    return with_fields(plant, _image=Image(plant._image.rate, None))


def for_h2(loop: StateSpace, plant: Plant) -> StateSpace:
    """The system whose discrete H2 norm counts as that of one of the plant's loops."""
    return for_continuous_h2(loop) if has_fixed_feedthrough(plant) else loop


def continuous_controller(controller: StateSpace, image: Image) -> StateSpace:
    return from_image(controller, image.rate, image.feedthrough)
