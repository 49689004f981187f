"""Trains a small network to predict good poles for a family of plants."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from jaxtyping import Array, Complex, Float

import spajax


def resonator(features: Float[Array, " 2"]) -> spajax.Plant:
    """Features between −1 and 1 set a light resonance's frequency and the input's price."""
    angle, price = 0.5 + 0.35 * features[0], jnp.exp(features[1])
    A = 0.99 * jnp.array([[jnp.cos(angle), jnp.sin(angle)], [-jnp.sin(angle), jnp.cos(angle)]])
    return spajax.Plant(A, [0, 0.2], C=jnp.eye(3, 2), D=jnp.array([0, 0, price]))


def predicted_poles(network: eqx.nn.MLP, features: Float[Array, " 2"]) -> Complex[Array, " 2"]:
    radius, turn = jax.nn.sigmoid(network(features) + jnp.array([1.5, -1.0]))
    return 0.999 * radius * jnp.exp(1j * jnp.pi * turn * jnp.array([1, -1]))


def cost(features: Array, poles: Array | None) -> Array:
    return spajax.design(resonator(features), poles, throw=False).cost


def main(folder: Path, steps: int = 600, spiral_count: int = 20) -> tuple[float, float]:
    keys = jax.random.split(jax.random.key(0), 3)
    seen, unseen = (jax.random.uniform(key, (64, 2), minval=-1, maxval=1) for key in keys[:2])
    network = eqx.nn.MLP(2, 2, width_size=16, depth=2, activation=jnp.tanh, key=keys[2])
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, steps))

    def loss(network: eqx.nn.MLP, plants: Array) -> tuple[Array, Array]:
        costs = jax.vmap(lambda plant: cost(plant, predicted_poles(network, plant)))(plants)
        return jnp.log(costs).mean(), costs

    @eqx.filter_jit
    def train(network: eqx.nn.MLP, state: optax.OptState, plants: Array) -> tuple:
        gradient, costs = eqx.filter_grad(loss, has_aux=True)(network, plants)
        update, state = optimizer.update(gradient, state)
        return eqx.apply_updates(network, update), state, costs

    state = optimizer.init(eqx.filter(network, eqx.is_array))
    for _ in range(steps):
        network, state, _ = train(network, state, seen)

    baseline = jax.jit(jax.vmap(cost, in_axes=(0, None)))
    optimum = baseline(unseen, None)
    learned = 100 * (train(network, state, unseen)[2] / optimum - 1)
    spiral = 100 * (baseline(unseen, spajax.spiral(spiral_count)) / optimum - 1)
    print(f"Above the optimum on unseen plants: {learned.mean():.2g}% with 2 predicted poles,")
    print(f"and {spiral.mean():.2g}% with {spiral_count} spiral poles")

    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    ax.semilogy(unseen[:, 0], spiral, "s", label=f"{spiral_count} spiral poles")
    ax.semilogy(unseen[:, 0], learned, "o", label="2 predicted poles")
    ax.set(xlabel="frequency feature", ylabel="% above the optimum", title="Unseen plants")
    ax.legend()
    figure.savefig(folder / "pole_network.png")
    return float(learned.mean()), float(spiral.mean())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    Path("results").mkdir(exist_ok=True)
    main(Path("results"))
