"""Interconnections of systems and plants."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from .._linalg import lapack
from .convert import as_system
from .plant import Plant
from .statespace import StateSpace


def pad(matrix: Array, rows: int = 0, columns: int = 0) -> Array:
    """Zeros below and to the right."""
    return jnp.pad(matrix, ((0, rows), (0, columns)))


def series(first: StateSpace, then: StateSpace) -> StateSpace:
    A = jnp.vstack([pad(first.A, columns=then.order), jnp.hstack([then.B @ first.C, then.A])])
    B, C = jnp.vstack([first.B, then.B @ first.D]), jnp.hstack([then.D @ first.C, then.C])
    return StateSpace(A, B, C, then.D @ first.D, first.dt)


def stack(top: StateSpace, bottom: StateSpace) -> StateSpace:
    """Both outputs for one input."""
    A, C = block_diag(top.A, bottom.A), block_diag(top.C, bottom.C)
    return StateSpace(A, jnp.vstack([top.B, bottom.B]), C, jnp.vstack([top.D, bottom.D]), top.dt)


def transpose(system: StateSpace) -> StateSpace:
    return StateSpace(system.A.T, system.C.T, system.B.T, system.D.T, system.dt)


def repeat(system: StateSpace, copies: int) -> StateSpace:
    """system ⊗ I: each signal becomes `copies` adjacent ones."""
    matrices = (system.A, system.B, system.C, system.D)
    A, B, C, D = (jnp.kron(matrix, jnp.eye(copies)) for matrix in matrices)
    return StateSpace(A, B, C, D, system.dt)


def channels(
    system: StateSpace, outputs: Any = slice(None), inputs: Any = slice(None)
) -> StateSpace:
    D = system.D[outputs][:, inputs]
    return StateSpace(system.A, system.B[:, inputs], system.C[outputs], D, system.dt)


def disturbance_path(plant: Plant) -> StateSpace:
    return StateSpace(plant.A, plant.Bw, plant.C, plant.Dzw, plant.dt)


def control_path(plant: Plant) -> StateSpace:
    return StateSpace(plant.A, plant.B, plant.C, plant.D, plant.dt)


def sensors(plant: Plant) -> tuple[Array, Array, Array]:
    """Cy, Dyw and Dyu; state feedback measures x."""
    if plant.Cy is None or plant.Dyw is None or plant.Dyu is None:
        return jnp.eye(len(plant.A)), jnp.zeros_like(plant.Bw), jnp.zeros_like(plant.B)
    return plant.Cy, plant.Dyw, plant.Dyu


def dual(plant: Plant) -> Plant:
    """The transposed plant, whose regulator is this one's filter."""
    Cy, Dyw, _ = sensors(plant)
    return Plant(plant.A.T, Cy.T, plant.C.T, plant.Bw.T, Dyw.T, Dzw=plant.Dzw.T, dt=plant.dt)


def shape_error(plant: Plant, target: StateSpace | None, weight: StateSpace | None) -> Plant:
    """The plant whose z is weight·(z − target·w). The plant's states come first."""
    A, B, Bw, C, D, Dzw = plant.A, plant.B, plant.Bw, plant.C, plant.D, plant.Dzw
    if target is not None:
        A, B, Bw = block_diag(A, target.A), pad(B, target.order), jnp.vstack([Bw, target.B])
        C, Dzw = jnp.hstack([C, -target.C]), Dzw - target.D
    if weight is not None:
        p = B.shape[1]
        both = series(StateSpace(A, jnp.hstack([B, Bw]), C, jnp.hstack([D, Dzw])), weight)
        A, B, Bw, C = both.A, both.B[:, :p], both.B[:, p:], both.C
        D, Dzw = both.D[:, :p], both.D[:, p:]
    Cy = None if plant.Cy is None else pad(plant.Cy, columns=len(A) - len(plant.A))
    return Plant(A, B, Bw, C, D, Dzw=Dzw, Cy=Cy, Dyw=plant.Dyw, Dyu=plant.Dyu, dt=plant.dt)


def add_to_input(controller: StateSpace, feedback: Array) -> StateSpace:
    """The controller with `feedback` times its own output added to its input."""
    loop = jnp.eye(len(controller.D)) - controller.D @ feedback
    solved = lapack.solve(loop, jnp.hstack([controller.C, controller.D]))
    C, D, echo = (
        solved[:, : controller.order],
        solved[:, controller.order :],
        controller.B @ feedback,
    )
    return StateSpace(controller.A + echo @ C, controller.B + echo @ D, C, D, controller.dt)


def without_feedthrough(plant: Plant, controller: StateSpace) -> StateSpace:
    """The equivalent controller from y − Dyu·u."""
    return controller if plant.Dyu is None else add_to_input(controller, plant.Dyu)


def with_feedthrough(plant: Plant, controller: StateSpace) -> StateSpace:
    """The controller from y, given the one from y − Dyu·u."""
    return controller if plant.Dyu is None else add_to_input(controller, -plant.Dyu)


def inject(plant: Plant, controller: StateSpace) -> Plant:
    """The loop u = controller(y − Dyu·u) + v, as a plant with input v."""
    Ak, Bk, Ck, Dk = controller.A, controller.B, controller.C, controller.D
    if plant.Cy is None:
        gain, drive, Bw, Dzw = Dk, Bk, pad(plant.Bw, controller.order), plant.Dzw
    else:
        Cy, Dyw, _ = sensors(plant)
        gain, drive, Dzw = Dk @ Cy, Bk @ Cy, plant.Dzw + plant.D @ Dk @ Dyw
        Bw = jnp.vstack([plant.Bw + plant.B @ Dk @ Dyw, Bk @ Dyw])
    A = jnp.block([[plant.A + plant.B @ gain, plant.B @ Ck], [drive, Ak]])
    C = jnp.hstack([plant.C + plant.D @ gain, plant.D @ Ck])
    return Plant(A, pad(plant.B, controller.order), Bw, C, plant.D, Dzw=Dzw, dt=plant.dt)


def as_controller(value: Any, name: str, plant: Plant) -> StateSpace:
    controller = as_system(value, name, plant.dt)
    wanted = (plant.B.shape[1], len(plant.A if plant.Cy is None else plant.Cy))
    if controller.D.shape != wanted:
        raise ValueError(
            f"{name} has {controller.D.shape[0]} outputs and {controller.D.shape[1]} inputs. "
            f"It needs an output per control ({wanted[0]}) and an input per measurement "
            f"({wanted[1]})."
        )
    return controller


def close_loop(plant: Plant, controller: Any) -> StateSpace:
    """The system from w to z under u = controller(y). The plant's states come first."""
    controller = without_feedthrough(plant, as_controller(controller, "controller", plant))
    return disturbance_path(inject(plant, controller))
