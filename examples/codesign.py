"""Co-design: tunes a vibration absorber's spring and damper together with its controller."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jaxtyping import Array, Float

import spajax


def absorber(log_parameters: Float[Array, " 2"]) -> spajax.Plant:
    """A unit mass on a spring, with a tenth of its mass attached and an actuator between them."""
    spring, damper = jnp.exp(log_parameters)
    link = jnp.array([-spring, spring, -damper, damper])
    main = jnp.array([-1.0, 0, -0.02, 0])
    A = jnp.vstack([jnp.eye(2, 4, 2), main + link, -10 * link])
    forces = jnp.array([[0.0, 0], [0, 0], [1, 1], [0, -10]])
    # z is the main mass's position, and the actuator's force at a high price.
    outputs, direct = jnp.eye(2, 4) * jnp.array([[1.0], [0]]), jnp.array([[0.0, 0], [0, 10]])
    sampled = spajax.zoh((A, forces, outputs, direct), dt=0.2)
    return spajax.Plant.from_system(sampled, nmeas=0, ncon=1)


def main(folder: Path, steps: int = 80) -> list[float]:
    @jax.jit
    @jax.value_and_grad
    def cost(log_parameters: Array) -> Array:
        return spajax.design(absorber(log_parameters), throw=False).cost

    parameters, optimizer = jnp.log(jnp.array([0.4, 0.005])), optax.adam(0.1)
    state, costs, path = optimizer.init(parameters), [], []
    for _ in range(steps):
        value, gradient = cost(parameters)
        costs.append(float(value))
        path.append(np.exp(parameters))
        update, state = optimizer.update(gradient, state)
        parameters = parameters + update
    print(f"H2 cost {costs[0]:.3f} → {costs[-1]:.3f}, with spring and damper {path[-1].round(4)}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    left.plot(costs)
    left.set(xlabel="step", title="H2 cost under the optimal controller")
    right.semilogy(path, label=["spring", "damper"])
    right.set(xlabel="step", title="The absorber")
    right.legend()
    figure.savefig(folder / "codesign.png")
    return costs


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    Path("results").mkdir(exist_ok=True)
    main(Path("results"))
