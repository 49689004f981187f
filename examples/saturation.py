"""Trains a response on a loss of one's own: a nonlinear pendulum whose motor saturates."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jaxtyping import Array, Float

import spajax

DT, TORQUE_LIMIT = 0.1, 0.5
STARTS = np.array([[2.0, 0], [1.0, 1], [-1.5, 0.5], [0, -1.5], [0.3, 0]])


def swing(controller: spajax.StateSpace, start: Float[Array, " 2"]) -> tuple[Array, Array]:
    """The angles and the torques of a hanging pendulum."""

    def step(
        state: tuple[Array, Array], _: None
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        x, memory = state
        memory, demand = controller.step(memory, x)
        torque = jnp.clip(demand[0], -TORQUE_LIMIT, TORQUE_LIMIT)
        speed = x[1] + DT * (torque - jnp.sin(x[0]) - 0.1 * x[1])
        return (jnp.array([x[0] + DT * speed, speed]), memory), (x[0], torque)

    return jax.lax.scan(step, (start, jnp.zeros(controller.order)), length=200)[1]


def loss(response: spajax.Response) -> Array:
    controller = response.controller
    angles, torques = jax.vmap(lambda start: swing(controller, start))(STARTS)
    return jnp.mean(angles**2 + 0.01 * torques**2)


def main(folder: Path, steps: int = 300) -> list[float]:
    A = [[1 - DT**2, DT * (1 - 0.1 * DT)], [-DT, 1 - 0.1 * DT]]
    plant = spajax.Plant.from_weights(A, [DT**2, DT], np.diag([1, 0]), 0.01, dt=DT)
    linear = spajax.design(plant, spajax.spiral(6, 0.9)).response
    response, optimizer = linear.with_trainable_poles(), optax.adam(0.02)

    @jax.jit
    def train(response: spajax.Response, state: optax.OptState) -> tuple:
        value, gradient = jax.value_and_grad(loss)(response)
        update, state = optimizer.update(gradient, state)
        return eqx.apply_updates(response, update), state, value

    state, losses = optimizer.init(response), []
    for _ in range(steps):
        response, state, value = train(response, state)
        losses.append(float(value))
    print(f"Loss {losses[0]:.4f} → {losses[-1]:.4f}")

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    for candidate, label in ((linear, "linear H2 design"), (response, "trained")):
        for ax, signal in zip(
            axes, swing(candidate.controller, jnp.array(STARTS[0])), strict=False
        ):
            ax.plot(DT * np.arange(len(signal)), signal, label=label)
    axes[2].plot(losses, "C1")
    for ax, title in zip(axes, ("Angle", "Torque", "Loss"), strict=True):
        ax.set(title=title, xlabel="step" if title == "Loss" else "time")
    axes[0].legend()
    figure.savefig(folder / "saturation.png")
    return losses


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    Path("results").mkdir(exist_ok=True)
    main(Path("results"))
