"""Times spajax and its peers on the same problems: python -m experiments.benchmark [--small]."""

import importlib.metadata
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from . import command
from .tables import publish, seconds, table
from .timing import Figures
from .workloads import FIRST_CALLS

ACCURACY, PEER_SECONDS = 1e-4, 60


def measure(
    workload: str, limit: float = 900, *, variables: Figures | None = None, **arguments: Any
) -> Figures:
    line = [sys.executable, "-m", "experiments.workloads", workload, json.dumps(arguments)]
    try:
        done = subprocess.run(
            line,
            capture_output=True,
            text=True,
            timeout=limit,
            cwd=Path(__file__).parent.parent,
            env=os.environ | (variables or {}),
        )
    except subprocess.TimeoutExpired:
        return {"failed": f"hit the {limit:g} s limit"}
    if done.returncode:
        return {"failed": (done.stderr.strip().splitlines() or ["was killed"])[-1]}
    return json.loads(done.stdout.splitlines()[-1])


def fastest_peer(work: Figures, own: Figures, limit: float) -> Figures:
    """Each solver runs at the loosest tolerance whose controller is as good as ours must be."""
    tolerances = {
        "SCS": lambda eps: {"eps_abs": eps, "eps_rel": eps},
        "CLARABEL": lambda eps: {"tol_gap_abs": eps, "tol_gap_rel": eps, "tol_feas": eps},
        "OSQP": lambda eps: {"eps_abs": eps, "eps_rel": eps, "polishing": False},
    }
    runs = []
    for solver in ("SCS", "CLARABEL") if work["hinf"] else ("OSQP",):
        for eps in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8):
            run = measure("cvxpy", limit, **work, solver=solver, options=tolerances[solver](eps))
            runs.append(run | {"name": solver, "tolerance": eps})
            if "failed" in run or run["cost"] <= own["cost"] * (1 + ACCURACY):
                break
    good = [run for run in runs if run.get("cost", float("inf")) <= own["cost"] * (1 + ACCURACY)]
    best = min(good, key=lambda run: run["warm"], default={"failed": "none was accurate in time"})
    return best | {"runs": runs}


def comparisons(small: bool, limit: float) -> Iterator[tuple[str, Figures, Figures | None]]:
    against_cvxpy = [("converter", 15, 1), (6, 8, 1), (10, 10, 1), (50, 20, 0)]
    for plant, poles, hinf in [(2, 2, 0)] if small else against_cvxpy:
        work = {"plant": plant, "poles": poles, "hinf": hinf}
        own = measure("design", **work)
        yield title(**work), own, None if "failed" in own else fastest_peer(work, own, limit)
    if small:
        return
    for size in (50, 100, 250):
        own = measure("design", plant=size, poles=10, hinf=1, tol=1e-3)
        yield title(size, 10, 1) + ", to 1e-3", own, None
    yield "H∞, output feedback, 4 states, 6 poles", measure("pure_hinf"), None
    riccati = measure("riccati", limit, plant=200) | {"name": "SciPy Riccati"}
    yield title(200, 20, 0), measure("design", plant=200, poles=20), riccati
    bare = measure("design", plant=200, poles=20, assemble=False)
    yield title(200, 20, 0) + ", coefficients only", bare, riccati
    yield title(1000, 20, 0), measure("design", plant=1000, poles=20), None
    for plant, poles, hinf in ((50, 20, 0), (10, 10, 1)):
        work = {"plant": plant, "poles": poles, "hinf": hinf}
        alone = measure("gradient", **work, differentiate=False) | {"name": "cost alone"}
        yield (
            f"Cost and gradient: {title(**work)}",
            measure("gradient", **work, differentiate=True),
            alone,
        )
    loop = measure("riccati_loop", limit, count=1000) | {"name": "SciPy Riccati loop"}
    yield "1,000 small H2 designs by vmap", measure("batch", count=1000), loop


def first_calls(small: bool) -> dict[str, list[Figures]]:
    """Each task in two new processes, of which the second finds the first one's cache."""
    runs = {}
    for task in list(FIRST_CALLS)[: 1 if small else None]:
        with tempfile.TemporaryDirectory() as cache:
            runs[task] = [measure("first_call", task=task, cache=cache) for _ in range(2)]
    return runs


def title(plant: int | str, poles: int, hinf: float) -> str:
    name = plant if isinstance(plant, str) else f"chain({plant})"
    return f"{'Mixed' if hinf else 'H2'}, {name}, {poles} poles"


def scaling(small: bool) -> dict[str, dict[float, Figures]]:
    sweeps = {
        "H2: states (20 poles)": {n: ("design", {"plant": n, "poles": 20}) for n in (50, 500)},
        "H2: poles (50 states)": {n: ("design", {"plant": 50, "poles": n}) for n in (20, 200)},
        "H2: batch": {n: ("batch", {"count": n}) for n in (1000, 10_000)},
        "Mixed: states (10 poles)": {
            n: ("design", {"plant": n, "poles": 10, "hinf": 1}) for n in (6, 60)
        },
        "Mixed: poles (converter)": {
            n: ("design", {"plant": "converter", "poles": n, "hinf": 1}) for n in (15, 155)
        },
    }
    for name, hinf in (("H2", 0), ("Mixed", 1)):
        sweeps[f"{name}: time constant"] = {
            tau: ("settling", {"radius": 1 - 1 / tau, "hinf": hinf}) for tau in (10, 10**6)
        }
    if small:
        sweeps = {"H2: batch": {4: ("batch", {"count": 4})}}
    return {
        name: {
            size: measure(workload, **arguments) for size, (workload, arguments) in sweep.items()
        }
        for name, sweep in sweeps.items()
    }


def cells(figures: Figures) -> list[str]:
    if "failed" in figures:
        return [figures["failed"], "", ""]
    return [
        seconds(figures["first"]),
        seconds(figures["warm"]),
        f"{figures['peak_bytes'] / 1e9:.2f} GB",
    ]


def table_row(name: str, own: Figures, peer: Figures | None) -> list[str]:
    row = [name, *cells(own)]
    if peer is not None:
        comparable = "failed" not in own | peer
        ratio = f"{peer['warm'] / own['warm']:.3g}×" if comparable else ""
        excess = f"{peer['cost'] / own['cost'] - 1:+.0e}" if comparable and "cost" in peer else ""
        row += [peer.get("name", ""), *cells(peer), excess, ratio]
    return row


def scaling_row(name: str, sweep: dict[float, Figures]) -> list[str]:
    ends = ((f"{size:,}", ", ".join(cells(figures)[1:])) for size, figures in sweep.items())
    return [name, *(cell for end in ends for cell in end)]


def machine_of(run: Figures) -> str:
    """`run` is any measurement, which names its device."""
    packages = {"JAX": "jax", "SciPy": "scipy", "CVXPY": "cvxpy"}
    versions = [f"{name} {importlib.metadata.version(own)}" for name, own in packages.items()]
    processor, described = platform.machine(), Path("/proc/cpuinfo")
    if described.exists() and (name := re.search(r"model name\s*: (.*)", described.read_text())):
        processor = name[1]
    host = f"{processor}, {os.cpu_count()} cores"
    return table(["Device", "Host", "Versions"], [[run.get("device"), host, ", ".join(versions)]])


def plot_scaling(sweeps: dict[str, dict[float, Figures]], path: Path) -> None:
    figure, axes = plt.subplots(
        2, len(sweeps), figsize=(2.3 * len(sweeps), 4.6), layout="constrained", squeeze=False
    )
    for (name, sweep), (time, memory) in zip(sweeps.items(), axes.T, strict=True):
        points = {size: figures for size, figures in sweep.items() if "failed" not in figures}
        time.loglog(list(points), [figures["warm"] for figures in points.values()], "o-")
        memory.semilogx(
            list(points), [figures["peak_bytes"] / 1e9 for figures in points.values()], "o-"
        )
        time.set(ylim=(1e-3, 1e2))
        time.set_title(name, fontsize=10)
        memory.set(ylim=(0, None))
        for ax in (time, memory):
            ax.set_xticks(list(points), [f"{size:g}" for size in points])
            ax.set_xticks([], minor=True)
    axes[0, 0].set_ylabel("warm call (s)")
    axes[1, 0].set_ylabel("peak memory (GB)")
    figure.savefig(path)


def main(folder: Path, small: bool = False) -> Figures:
    rows = {}
    for name, own, peer in comparisons(small, PEER_SECONDS):
        print(name, flush=True)
        rows[name] = {"spajax": own, "peer": peer}
    starts, sweeps = first_calls(small), scaling(small)
    each = ["First", "Warm", "Memory"]
    tables = {
        "machine": machine_of(next(iter(rows.values()))["spajax"]),
        "comparisons": table(
            ["Work", *each, "Peer", *each, "Its cost", "Peer ÷ spajax"],
            (table_row(name, row["spajax"], row["peer"]) for name, row in rows.items()),
        ),
        "scaling": table(
            ["Grows", "From", "Warm, memory", "To", "Warm, memory"],
            (scaling_row(name, sweep) for name, sweep in sweeps.items()),
        ),
        "first calls": table(
            ["Task", "First process", "Second process"],
            (
                [name, *(run.get("failed") or seconds(run["first"]) for run in runs)]
                for name, runs in starts.items()
            ),
        ),
    }
    print(*tables.values(), sep="\n\n")
    if not small:
        publish("performance.md", tables)
    results = {"machine": tables["machine"], "comparisons": rows, "first calls": starts}
    plot_scaling(sweeps, folder / "scaling.png")
    return command.record(results | {"scaling": sweeps}, folder / "benchmark.json")


if __name__ == "__main__":
    command.run(main, __doc__)
