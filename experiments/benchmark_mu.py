"""μ synthesis beside dkpy's D-K iteration: cost, order and time, each in a new process."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import control
import dkpy
import jax
import numpy as np

import spajax

from . import uncertain
from .command import record, run
from .peers import arrays, whole
from .tables import publish, seconds, table

# dkpy's own examples take three iterations, and fit scalings of order four on 61 frequencies.
_ITERATIONS, _FIT_ORDER, _FREQUENCIES = (3, 10), 4, np.geomspace(1e-3, 1e3, 61)
_TIMEOUT = 600


def aircraft() -> spajax.Plant:
    """Mackenroth's, as dkpy poses it."""
    example = dkpy.example_mackenroth2004_p430()
    return spajax.Plant.from_system(example["P"], example["n_y"], example["n_u"])


# Each plant, with its blocks if it has none of its own, and the options of its design.
PROBLEMS = {
    "Spring, real stiffness": (uncertain.uncertain_spring, (), {}),
    "Column": (uncertain.column, (), {}),
    "Column, `max_order=18`": (uncertain.column, (), {"max_order": 18}),
    "HiMAT": (uncertain.himat, (), {}),
    "Aircraft": (aircraft, (spajax.Block(2),), {}),
}


def _posed(name: str) -> tuple[spajax.Plant, tuple[spajax.Block, ...]]:
    jax.config.update("jax_enable_x64", True)
    build, blocks, _ = PROBLEMS[name]
    return (plant := build()), blocks or plant.blocks


def _figures(name: str, K: control.StateSpace, **times: float) -> dict[str, Any]:
    plant, blocks = _posed(name)
    loop = whole(plant).lft(K, *K.D.shape)
    return {"cost": uncertain.slicot_peak(loop, blocks), "order": K.nstates} | times


def ours(name: str) -> dict[str, Any]:
    (plant, blocks), times = _posed(name), {}
    for call in ("first", "warm"):
        start = time.perf_counter()
        design = spajax.design(plant, costs=[spajax.MuCost(blocks)], **PROBLEMS[name][2])
        K = design.controller.to_control()
        times[call] = time.perf_counter() - start
    return _figures(name, K, **times) | {"proven": float(design.cost)}


def theirs(name: str, iterations: int) -> dict[str, Any]:
    """dkpy has no real blocks, so it designs for complex ones."""
    plant, blocks = _posed(name)
    sizes = [own.size for own in blocks]
    sizes.append(tuple(np.array(plant.Dzw.shape[::-1]) - np.sum(sizes, axis=0)))
    steps = (dkpy.HinfSynSlicot(), dkpy.SsvLmiBisection(), dkpy.DScaleFitSlicot())
    method, start = dkpy.DkIterFixedOrder(*steps, iterations, _FIT_ORDER), time.perf_counter()
    structure = [dkpy.ComplexFullBlock(*size) for size in sizes]
    sensors, inputs = arrays(plant, "Dyu")[0].shape
    K = method.synthesize(whole(plant), sensors, inputs, _FREQUENCIES, structure)[0]
    return _figures(name, K, first=time.perf_counter() - start)


def _apart(function: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """In a new process, since SLICOT's search for a level cannot be interrupted from Python."""
    call = f"print(json.dumps(own.{function.__name__}(*{arguments!r})))"
    command = [sys.executable, "-c", f"import json, experiments.benchmark_mu as own; {call}"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=_TIMEOUT)
    except subprocess.TimeoutExpired:
        return {"failure": f"not done in {_TIMEOUT} s"}
    if done.returncode:
        return {"failure": done.stderr.strip().splitlines()[-1].split(": ", 1)[-1][:60]}
    return json.loads(done.stdout.splitlines()[-1])


def _cell(own: dict[str, Any]) -> str:
    if "failure" in own:
        return f"fails: {own['failure']}"
    cost = f"{own['cost']:.4f}" if np.isfinite(own["cost"]) else "unstable"
    return f"{cost}, order {own['order']}, {seconds(own['first'])}"


def main(folder: Path, small: bool = False) -> dict[str, Any]:
    figures, rows = {}, []
    for name in list(PROBLEMS)[: 1 if small else None]:
        counts = () if PROBLEMS[name][2] else _ITERATIONS[: 1 if small else None]
        own, peers = _apart(ours, name), [_apart(theirs, name, count) for count in counts]
        figures[name] = {"spajax": own, "dkpy": peers}
        costs = (f"{own['proven']:.4f}", f"{own['cost']:.4f}", own["order"])
        rows.append([name, *costs, seconds(own["first"]), seconds(own["warm"]), *map(_cell, peers)])
        print(rows[-1], flush=True)
    header = ["Problem", "Proven μ", "Measured", "Order", "First", "Warm"]
    if not small:
        header += [f"dkpy, {count} iterations" for count in _ITERATIONS]
        publish("performance.md", {"mu": table(header, rows)})
    return record(figures, folder / "mu.json")


if __name__ == "__main__":
    run(main, __doc__)
