"""The paper's section V: the power converter under SPA and under FIR synthesis."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import spajax

from . import command, fir, peers
from .problems import converter

STEPS = 6000


def main(folder: Path, small: bool = False) -> dict[str, Any]:
    plant, target = converter()
    wanted, optimum = fir.impulse_response(target, STEPS), peers.riccati(plant, target)
    least = peers.cost(optimum)
    curves = {"target": wanted, "Riccati optimum": fir.impulse_response(optimum, STEPS) + wanted}
    figures: dict[str, Any] = {"Riccati optimum": {"h2": least}}

    designs = {
        "SPA, 7 poles": (spajax.paper_poles(plant, 7, target), {}),
        "SPA, 15 poles": (spajax.paper_poles(plant, 15, target), {}),
        "SPA, 15 poles, mixed cost": (spajax.paper_poles(plant, 15, target), {"hinf": 1.0}),
        "SPA, 4 learned poles": (spajax.spiral(4), {"learn_poles": True}),
    }
    for name, (poles, options) in list(designs.items())[1:2] if small else designs.items():
        design = spajax.design(plant, poles, target=target, **options)
        error = peers.closed(plant, design.controller, target)
        curves[name] = fir.impulse_response(error, STEPS) + wanted
        h2, hinf = peers.cost(error), peers.cost(error, 0, 1)
        figures[name] = {
            "h2": h2,
            "hinf": hinf,
            "excess": h2 / least - 1,
            "order": design.controller.order,
        }
    for taps in (31,) if small else (31, 300):
        baseline = fir.design(plant, taps, target)
        assert baseline is not None
        curves[f"FIR, {taps} taps"] = baseline.real[:STEPS]
        figures[f"FIR, {taps} taps"] = {
            "h2": baseline.real_cost,
            "nominal_h2": baseline.nominal_cost,
            "excess": baseline.real_cost / least - 1,
            "slack": baseline.slack,
            "order": len(plant.A) * (taps - 1),
        }
    slacks = {taps: fir.least_slack(plant, taps) for taps in range(1, 81)}
    figures["fewest feasible taps"] = min(taps for taps, slack in slacks.items() if slack < 1)
    figures["least slack"] = slacks

    plot_responses(curves, plant.dt, folder / "paper_responses.png")
    figure, ax = plt.subplots(figsize=(5.5, 3.2), layout="constrained")
    ax.plot(list(slacks), list(slacks.values()), ".-")
    ax.axhspan(1, 1.5, color="C3", alpha=0.12, label="infeasible")
    ax.set(xlabel="taps", ylabel="least ‖V‖₂", ylim=(0.5, 1.5), title="The FIR baseline's slack")
    ax.legend()
    figure.savefig(folder / "paper_slack.png")
    return command.record(figures, folder / "paper.json")


def plot_responses(curves: dict[str, np.ndarray], dt: float, path: Path) -> None:
    """From the grid's voltage to the converter's second output, the dominant channel."""
    figure, axes = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
    times = dt * np.arange(STEPS)
    styles = {
        "target": {"color": "k", "linestyle": "--", "zorder": 3},
        "Riccati optimum": {"color": "0.8", "linewidth": 6},
    }
    for name, curve in curves.items():
        style, impulse = styles.get(name, {"linewidth": 1.2}), curve[:, 1, 1]
        axes[0].plot(1000 * times[:41], impulse[:41], **style)
        axes[1].plot(times[3:2000], impulse[3:2000], **style)
        axes[2].plot(times, impulse.cumsum(), label=name, **style)
    axes[0].set(xlabel="time (ms)", title="Impulse response, first samples")
    axes[1].set(xlabel="time (s)", title="Impulse response", ylim=(-0.12, 0.02))
    axes[2].set(xlabel="time (s)", title="Step response")
    figure.legend(loc="outside lower center", ncols=4)
    figure.savefig(path)


if __name__ == "__main__":
    command.run(main, __doc__)
