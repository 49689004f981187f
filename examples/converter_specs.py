"""Removes the converter's steady-state error, and limits its initial transient."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import spajax

from .converter import converter

INPUT_LIMIT = 0.3


def main(folder: Path, count: int = 15) -> tuple[spajax.Design, spajax.Design]:
    plant, target = converter()
    poles = spajax.paper_poles(plant, count, target)
    final = target.frequency_response(0.0).real[:2]
    specs = [
        spajax.DCGain(final, outputs=[0, 1]),
        # z3 is 0.01 times the second input.
        spajax.ImpulseBounds(-0.01 * INPUT_LIMIT, 0.01 * INPUT_LIMIT, outputs=3, inputs=1),
    ]
    free = spajax.design(plant, poles, target=target)
    limited = spajax.design(plant, poles, target=target, specs=specs)
    print(limited)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    steps = 8000
    for design, label in ((free, "no specifications"), (limited, "with specifications")):
        error = design.closed_loop.step_response(steps) - target.step_response(steps)
        left.plot(plant.dt * np.arange(steps), error[:, 1, 1], label=label)
        right.plot(100 * design.closed_loop.impulse_response(20)[:, 3, 1], "o-", markersize=3)
    for sign in (-1, 1):
        right.axhline(sign * INPUT_LIMIT, color="k", linestyle=":")
    left.set(xlabel="time (s)", title="Step response less the target's, w1 → z1")
    right.set(xlabel="time (ms)", title="Second input after a pulse in w1")
    left.legend()
    figure.savefig(folder / "converter_specs.png")
    return free, limited


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    Path("results").mkdir(exist_ok=True)
    main(Path("results"))
