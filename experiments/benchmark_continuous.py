"""The time of a continuous design, beside that of the same plant sampled."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.linalg

import spajax

from .command import record, run
from .families import changed, well_scaled
from .tables import publish, seconds, table
from .timing import timed

_DT, _BATCH = 0.1, 64
_POLES = np.array([-0.5 + 1j, -0.5 - 1j, -1, -3])
# Whether it has sensors, whether it has poles, and its cost.
DESIGNS = {
    "H2, state feedback": (False, False, {}),
    "H∞, output feedback": (True, False, {"h2": 0, "hinf": 1}),
    "Mixed on 4 poles, state feedback": (False, True, {"hinf": 1}),
    "Mixed and automatic, output feedback": (True, False, {"hinf": 1}),
}


def _held(plant: spajax.Plant) -> spajax.Plant:
    """With the noise that makes its H2 norms about the continuous ones."""
    n, p = plant.B.shape
    flow = np.hstack([plant.A, plant.B, plant.Bw])
    step = scipy.linalg.expm(_DT * np.pad(flow, ((0, flow.shape[1] - n), (0, 0))))[:n]
    return changed(plant, A=step[:, :n], B=step[:, n : n + p], Bw=step[:, n + p :], dt=_DT)


def _calls(
    plant: spajax.Plant, poles: Any, options: dict[str, Any]
) -> dict[str, Callable[[], Any]]:
    def cost(B: Any) -> Any:
        return spajax.design(changed(plant, B=B), poles, throw=False, **options).cost

    batch = np.linspace(1, 2, _BATCH)[:, None, None] * np.asarray(plant.B)
    batched, gradient = jax.jit(jax.vmap(cost)), jax.jit(jax.grad(cost))
    return {
        "direct": lambda: spajax.design(plant, poles, **options),
        "batch": lambda: batched(batch),
        "gradient": lambda: gradient(plant.B),
    }


def compared(is_sensed: bool, has_poles: bool, options: dict[str, Any]) -> dict[str, list[float]]:
    plant = changed(well_scaled(0, sampled=False), Dzw=None)
    plant = plant if is_sensed else changed(plant, Cy=None, Dyw=None, Dyu=None)
    poles = (_POLES, np.exp(_DT * _POLES)) if has_poles else (None, None)
    # A sampled H2 norm is √dt times as large.
    sampled = options | {"h2": options.get("h2", 1) / _DT**0.5}
    both = (_calls(plant, poles[0], options), _calls(_held(plant), poles[1], sampled))
    return {way: [timed(calls[way])[1]["warm"] for calls in both] for way in both[0]}


def main(folder: Path, small: bool = False) -> dict[str, Any]:
    figures = {name: compared(*own) for name, own in list(DESIGNS.items())[: 1 if small else None]}
    rows = (
        [name, *(f"{seconds(ours)} ({ours / sampled:.1f}×)" for ours, sampled in own.values())]
        for name, own in figures.items()
    )
    print(
        text := table(("Design", "Direct", f"{_BATCH} under `vmap`", "Gradient under `jit`"), rows)
    )
    if not small:
        publish("performance.md", {"continuous": text})
    return record(figures, folder / "continuous.json")


if __name__ == "__main__":
    run(main, __doc__)
