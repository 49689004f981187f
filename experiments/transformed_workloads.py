"""The measurements of batches, gradients and warm starts."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import spajax
from examples import codesign
from spajax._solvers import convex

from .problems import satellite
from .timing import Figures, timed


def scaled(plant: spajax.Plant, factor: jax.Array | float) -> spajax.Plant:
    return eqx.tree_at(lambda own: own.A, plant, factor * plant.A)


def mixed_batch(count: int, way: str) -> Figures:
    """A fifth of the plants or so are unstable."""
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(count, 4, 4)), rng.normal(size=(count, 4, 2))
    A *= (rng.uniform(0.7, 1.1, count) / np.abs(np.linalg.eigvals(A)).max(axis=1))[:, None, None]

    def one(plant: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        design = spajax.design(spajax.Plant(*plant), spajax.spiral(6), hinf=1, throw=False)
        return design.status, design.cost

    every = jax.jit(jax.vmap(one) if way == "vmap" else lambda plants: jax.lax.map(one, plants))
    (status, _), figures = timed(lambda: every((A, B)))
    if status.any():
        raise RuntimeError("a design in the batch failed")
    return figures


def first_gradient(sensed: bool, poles: int, hinf: float, resume: bool = False) -> Figures:
    plant, options = satellite(sensed=sensed), {"poles": spajax.spiral(poles), "hinf": hinf}
    start = spajax.design(plant, **options) if resume else None

    def cost(factor: jax.Array) -> jax.Array:
        return spajax.design(scaled(plant, factor), **options, start=start, throw=False).cost

    slope = jax.jit(jax.grad(cost))
    return timed(lambda: slope(1.001))[1]


def changed_plant(sensed: bool, poles: int | None, change: float, resume: bool) -> Figures:
    plant, chosen = satellite(sensed=sensed), poles and spajax.spiral(poles)
    start = spajax.design(plant, chosen, hinf=1) if resume else None
    moved = scaled(plant, 1 + change)
    design, figures = timed(lambda: spajax.design(moved, chosen, hinf=1, start=start))
    return figures | {"evaluations": int(design.stats.steps), "cost": float(design.cost)}


def repeated_solves(task: str, resume: bool) -> Figures:
    """Without `resume`, each of the task's solves ignores the one before."""
    counts, minimize, plant = [], convex.minimize, satellite()

    def counted(*arguments: object, **options: object) -> object:
        state = minimize(*arguments, **options)
        counts.append(state.steps)
        return state

    def work() -> jax.Array:
        counts.clear()
        if task == "robust":
            return spajax.design_robust(plant, error_A=0.005, error_B=0.005).guarantee
        return spajax.design(plant, spajax.spiral(4), hinf=1, learn_poles=True).cost

    convex.minimize = counted
    if not resume:
        convex.resumed = lambda objective, fresh, *_: fresh
    cost, figures = timed(work)
    return figures | {"evaluations": int(sum(counts)), "cost": float(cost)}


def co_design(resume: bool) -> Figures:
    run = jax.jit(codesign.tune, static_argnums=(1, 2))
    first = codesign.first_design()
    path, figures = timed(lambda: run(first, 80, resume))
    return figures | {"evaluations": int(jnp.sum(path.evaluations)), "cost": float(path.cost[-1])}


WORKLOADS = (mixed_batch, first_gradient, changed_plant, repeated_solves, co_design)
