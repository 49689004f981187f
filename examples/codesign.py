"""Co-design: tunes a vibration absorber's spring and damper together with its controller.

Each step designs the controller again, starting from the one before.
"""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jaxtyping import Array, Float, Int

import spajax

DT = 0.2
# The spring and damper to begin with.
FIRST = np.array([0.4, 0.005])
# Damped pairs on either side of the main mass's resonance at 1 rad/s.
POLES = np.exp(DT * np.array([-0.2 + 0.8j, -0.2 - 0.8j, -0.2 + 1.2j, -0.2 - 1.2j]))


class Step(NamedTuple):
    cost: Float[Array, "*steps"]
    spring_and_damper: Float[Array, "*steps 2"]
    evaluations: Int[Array, "*steps"]


def absorber(log_parameters: Float[Array, " 2"]) -> spajax.Plant:
    """A unit mass on a spring, with a tenth of its mass attached and an actuator between them."""
    spring, damper = jnp.exp(log_parameters)
    link = jnp.array([-spring, spring, -damper, damper])
    main = jnp.array([-1.0, 0, -0.02, 0])
    A = jnp.vstack([jnp.eye(2, 4, 2), main + link, -10 * link])
    forces = jnp.array([[0.0, 0], [0, 0], [1, 1], [0, -10]])
    # z is the main mass's position, and the actuator's force at a high price.
    outputs, direct = jnp.eye(2, 4) * jnp.array([[1.0], [0]]), jnp.array([[0.0, 0], [0, 10]])
    sampled = spajax.zoh((A, forces, outputs, direct), dt=DT)
    return spajax.Plant.from_system(sampled, nmeas=0, ncon=1)


def first_design() -> spajax.Design:
    return spajax.design(absorber(np.log(FIRST)), POLES, hinf=1)


def tune(first: spajax.Design, steps: int, resume: bool = True) -> Step:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps))

    def cost(log_parameters: Array, last: spajax.Design) -> tuple[Array, spajax.Design]:
        start = last if resume else None
        design = spajax.design(absorber(log_parameters), POLES, hinf=1, start=start, throw=False)
        return design.cost, design

    def step(carry: tuple[Array, Any, spajax.Design], _: None) -> tuple[Any, Step]:
        parameters, state, last = carry
        gradient, design = jax.grad(cost, has_aux=True)(parameters, last)
        update, state = optimizer.update(gradient, state)
        record = Step(design.cost, jnp.exp(parameters), design.stats.steps)
        return (parameters + update, state, design if resume else last), record

    parameters = jnp.log(FIRST)
    return jax.lax.scan(step, (parameters, optimizer.init(parameters), first), length=steps)[1]


def main(folder: Path, steps: int = 80) -> Step:
    path = tune(first_design(), steps)
    print(
        f"H2 + H∞ cost {path.cost[0]:.3f} → {path.cost[-1]:.3f}, with spring and damper "
        f"{path.spring_and_damper[-1].round(4)}, in {path.evaluations.sum()} evaluations"
    )
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    left.plot(path.cost)
    left.set(xlabel="step", title="H2 + H∞ cost under the best controller")
    right.semilogy(path.spring_and_damper, label=["spring", "damper"])
    right.set(xlabel="step", title="The absorber")
    right.legend()
    figure.savefig(folder / "codesign.png")
    return path


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    Path("results").mkdir(exist_ok=True)
    main(Path("results"))
