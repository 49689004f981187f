"""Identifies a plant from short noisy runs, and compares nominal LQR with the robust design."""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array, ArrayLike, Float

import spajax

A = 1.01 * np.eye(3) + 0.01 * (np.eye(3, k=1) + np.eye(3, k=-1))
B = np.eye(3)
SAMPLES_PER_RUN = 6


def plant_with(A: Float[ArrayLike, "3 3"], B: Float[ArrayLike, "3 3"]) -> spajax.Plant:
    """Inputs are dear, so LQR barely stabilizes its model."""
    return spajax.Plant.from_weights(A, B, 1e-3 * np.eye(3), np.eye(3))


def identify(rng: np.random.Generator, runs: int) -> Float[np.ndarray, "3 6"]:
    """[A B] by least squares, from random inputs under unit noise."""
    x, causes, effects = np.zeros((runs, 3)), [], []
    for _ in range(SAMPLES_PER_RUN):
        u, w = rng.normal(size=(2, runs, 3))
        causes.append(np.hstack([x, u]))
        x = x @ A.T + u @ B.T + w
        effects.append(x)
    return np.linalg.lstsq(np.vstack(causes), np.vstack(effects))[0].T


class Outcome(NamedTuple):
    """H2 costs on the true plant, which are infinite for an unstable loop."""

    lqr: Float[Array, "..."]
    robust: Float[Array, "..."]
    guarantee: Float[Array, "..."]


def compare(estimate: Float[Array, "3 6"]) -> Outcome:
    """The errors are the true ones here. In practice they come from a bootstrap."""
    model, truth = plant_with(estimate[:, :3], estimate[:, 3:]), plant_with(A, B)
    error_A, error_B = jnp.linalg.norm(model.A - A, 2), jnp.linalg.norm(model.B - B, 2)
    # With no guarantee, it is still the most robust controller that was found.
    robust = spajax.design_robust(model, error_A=error_A, error_B=error_B, throw=False)
    lqr = spajax.design(model, throw=False)
    costs = (spajax.evaluate(truth, design).cost for design in (lqr, robust))
    assert robust.guarantee is not None
    return Outcome(*costs, robust.guarantee)


def main(folder: Path, counts: tuple[int, ...] = (5, 10, 20, 40), sets: int = 16) -> Outcome:
    rng, compare_all = np.random.default_rng(0), jax.jit(jax.vmap(compare))
    outcomes = [compare_all(np.stack([identify(rng, n) for _ in range(sets)])) for n in counts]
    outcome = Outcome(*np.stack(outcomes, axis=1))
    optimum = float(spajax.design(plant_with(A, B)).cost)

    figure, (shares, costs) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    curves = (
        (outcome.lqr, "nominal LQR", "C0o-"),
        (outcome.robust, "robust", "C1s-"),
        (outcome.guarantee, "its guarantee", "C1--"),
    )
    print(f"{'runs':<14}", *(f"{count:>14}" for count in counts))
    for values, label, style in curves:
        finite = np.isfinite(values).mean(axis=1)
        median = np.ma.median(np.ma.masked_invalid(values), axis=1).filled(np.nan) / optimum
        shares.semilogx(counts, 100 * finite, style, label=label)
        costs.semilogx(counts, median, style)
        print(f"{label:<14}", *(f"{f:>7.0%} {m:6.2f}" for f, m in zip(finite, median, strict=True)))
    shares.set(title="Stable or guaranteed loops", ylabel="% of data sets")
    costs.set(title="Median H2 cost of those", ylabel="times the optimum")
    for ax in (shares, costs):
        ax.set_xticks(counts, map(str, counts))
        ax.set_xticks([], minor=True)
        ax.set_xlabel(f"runs of {SAMPLES_PER_RUN} samples")
    shares.legend()
    figure.savefig(folder / "identification.png")
    return outcome


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    Path("results").mkdir(exist_ok=True)
    main(Path("results"))
