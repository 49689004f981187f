"""Interconnections of a plant with weights and controllers.

The loop u = K·y closes it to the lower linear fractional transformation

    T = P₁₁ + P₁₂·K·(I − P₂₂K)⁻¹·P₂₁
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.safe import all_finite
from .._tracing.failures import guarded
from .._tracing.programs import compiled
from .._tracing.settings import entry_point
from .arguments import as_matrix
from .bilinear import state_feedthrough
from .convert import as_system
from .plant import Plant, plant_of
from .statespace import (
    StateSpace,
    as_sampled,
    in_samples,
    outputs_of,
    pad,
    series,
    static_gain,
    system_of,
    with_sample_time,
)


def disturbance_path(plant: Plant) -> StateSpace:
    return system_of(plant.A, plant.Bw, plant.C, plant.Dzw)


def control_path(plant: Plant) -> StateSpace:
    return system_of(plant.A, plant.B, plant.C, plant.D)


def sensors(plant: Plant) -> tuple[Array, Array, Array]:
    """Cy, Dyw and Dyu; state feedback measures x."""
    Cy = jnp.eye(len(plant.A)) if plant.Cy is None else plant.Cy
    if plant.Dyw is None or plant.Dyu is None:
        return Cy, jnp.zeros_like(plant.Bw), jnp.zeros_like(plant.B)
    return Cy, plant.Dyw, plant.Dyu


def dual(plant: Plant) -> Plant:
    """The transposed plant, whose regulator is this one's filter."""
    Cy, Dyw, _ = sensors(plant)
    return plant_of(plant.A.T, Cy.T, plant.C.T, plant.Bw.T, Dyw.T, plant.Dzw.T)


def subplant(plant: Plant, outputs: tuple[int, ...], inputs: tuple[int, ...]) -> Plant:
    """With only these entries of z and w."""
    P, z, w = plant, np.array(outputs), np.array(inputs)
    sensing = (P.Cy, None if P.Dyw is None else P.Dyw[:, w], P.Dyu)
    return plant_of(P.A, P.B, P.Bw[:, w], P.C[z], P.D[z], P.Dzw[z][:, w], *sensing, image=P._image)


def shape_error(plant: Plant, target: StateSpace | None, weight: StateSpace | None) -> Plant:
    """The plant whose z is weight·(z − target·w). The plant's states come first."""
    return plant if target is None and weight is None else _shape_error(plant, target, weight)


@compiled
def _shape_error(plant: Plant, target: StateSpace | None, weight: StateSpace | None) -> Plant:
    A, B, Bw, C, D, Dzw = plant.A, plant.B, plant.Bw, plant.C, plant.D, plant.Dzw
    if target is not None:
        A, B, Bw = block_diag(A, target.A), pad(B, target.order), jnp.vstack([Bw, target.B])
        C, Dzw = jnp.hstack([C, -target.C]), Dzw - target.D
    if weight is not None:
        p = B.shape[1]
        both = series(system_of(A, jnp.hstack([B, Bw]), C, jnp.hstack([D, Dzw])), weight)
        A, B, Bw, C = both.A, both.B[:, :p], both.B[:, p:], both.C
        D, Dzw = both.D[:, :p], both.D[:, p:]
    sensing: Any = ()
    if plant.Cy is not None:
        sensing = (pad(plant.Cy, columns=len(A) - len(plant.A)), plant.Dyw, plant.Dyu)
    elif plant._image is not None:
        sensing = (None, state_feedthrough(A, Bw), state_feedthrough(A, B))
    return plant_of(A, B, Bw, C, D, Dzw, *sensing, image=plant._image)


@compiled
def _add_to_input(controller: StateSpace, feedback: Array, sign: int) -> StateSpace:
    """The controller with `sign`·`feedback` times its own output added to its input."""
    feedback = sign * feedback
    loop = jnp.eye(len(controller.D)) - controller.D @ feedback
    solved = lapack.solve(loop, jnp.hstack([controller.C, controller.D]))
    C, D = solved[:, : controller.order], solved[:, controller.order :]
    echo = controller.B @ feedback
    return system_of(controller.A + echo @ C, controller.B + echo @ D, C, D)


def without_feedthrough(plant: Plant, controller: StateSpace) -> StateSpace:
    """The equivalent controller from y − Dyu·u."""
    return controller if plant.Dyu is None else _add_to_input(controller, plant.Dyu, 1)


def with_feedthrough(plant: Plant, controller: StateSpace) -> StateSpace:
    """The controller from y, given the one from y − Dyu·u."""
    return controller if plant.Dyu is None else _add_to_input(controller, plant.Dyu, -1)


@compiled
def gain_on_image_state(plant: Plant, gain: Float[Array, "p n"]) -> Float[Array, "p n"]:
    """The one that acts on an image as `gain` does on the continuous state."""
    return _add_to_input(static_gain(gain), state_feedthrough(plant.A, plant.B), 1).D


def gain_at_infinity(plant: Plant) -> Float[Array, "p sensors"]:
    """Of an image that fixes it: that of the controller from y − Dyu·u, at z = −1."""
    assert plant._image is not None and plant._image.feedthrough is not None
    return without_feedthrough(plant, static_gain(plant._image.feedthrough)).D


def inject(plant: Plant, controller: StateSpace) -> Plant:
    """The loop u = controller(y − Dyu·u) + v, as a plant with input v."""
    Ak, Bk, Ck, Dk = controller.A, controller.B, controller.C, controller.D
    if plant.Dyw is None:
        gain, drive, Bw, Dzw = Dk, Bk, pad(plant.Bw, controller.order), plant.Dzw
    else:
        Cy, Dyw, _ = sensors(plant)
        gain, drive, Dzw = Dk @ Cy, Bk @ Cy, plant.Dzw + plant.D @ Dk @ Dyw
        Bw = jnp.vstack([plant.Bw + plant.B @ Dk @ Dyw, Bk @ Dyw])
    A = jnp.block([[plant.A + plant.B @ gain, plant.B @ Ck], [drive, Ak]])
    C = jnp.hstack([plant.C + plant.D @ gain, plant.D @ Ck])
    return plant_of(A, pad(plant.B, controller.order), Bw, C, plant.D, Dzw)


def as_controller(value: Any, name: str, plant: Plant) -> StateSpace:
    controller = as_system(value, name, plant.dt)
    wanted = (plant.B.shape[1], len(plant.A if plant.Cy is None else plant.Cy))
    if controller.D.shape != wanted:
        raise ValueError(
            f"{name} has {controller.D.shape[0]} outputs and {controller.D.shape[1]} inputs. "
            f"It needs an output per control ({wanted[0]}) and an input per measurement "
            f"({wanted[1]})."
        )
    return in_samples(controller)


@entry_point
def close_loop(plant: Plant, controller: Any) -> StateSpace:
    """The system from w to z under u = controller(y). The plant's states come first.

    Args:
        plant: The plant.
        controller: A system or a matrix from y to u, or from x to u if the plant has no `Cy`.

    Returns:
        A `StateSpace`.

    Example:
        >>> print(spajax.close_loop(spajax.Plant(0.5, 1), -0.25).A)
        [[0.25]]
    """
    controller = as_controller(controller, "controller", plant)
    return with_sample_time(guarded(closed_by, all_finite, in_samples(plant), controller), plant.dt)


@compiled
def closed_by(plant: Plant, controller: StateSpace) -> StateSpace:
    return disturbance_path(inject(plant, without_feedthrough(plant, controller)))


class Trajectory(NamedTuple):
    x: Float[Array, "steps n"]
    u: Float[Array, "steps p"]
    z: Float[Array, "steps m"]


def simulate(plant: Plant, controller: StateSpace, w: Any, x0: Any, dt: Any) -> Trajectory:
    n, q = len(plant.A), plant.Bw.shape[1]
    w = as_matrix(w, "w", None, q, "a row per sample and a column per disturbance")
    x0 = as_matrix(0 if x0 is None else x0, "x0", n, 1, "an entry per state of the plant")

    def run(plant: Plant, controller: StateSpace, w: Array, x0: Array) -> Trajectory:
        loop = with_sample_time(_watched(in_samples(plant), in_samples(controller)), plant.dt)
        return _trajectory(in_samples(plant), in_samples(as_sampled(loop, dt)), w, x0)

    return guarded(run, all_finite, plant, controller, w, x0)


@compiled
def _watched(plant: Plant, controller: StateSpace) -> StateSpace:
    """The loop from w to x and u."""
    watched = Plant(plant.A, plant.B, plant.Bw, Cy=plant.Cy, Dyw=plant.Dyw, Dyu=plant.Dyu)
    return closed_by(watched, controller)


@compiled
def _trajectory(plant: Plant, loop: StateSpace, w: Array, x0: Array) -> Trajectory:
    outputs = outputs_of(loop, pad(x0, loop.order - len(x0)), w)
    x, u = jnp.split(outputs, [len(plant.A)], axis=1)
    return Trajectory(x, u, x @ plant.C.T + u @ plant.D.T + w @ plant.Dzw.T)
