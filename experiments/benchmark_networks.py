"""Times localized designs and their peers: python -m experiments.benchmark_networks [--small]."""

import os
from pathlib import Path
from typing import NamedTuple

from . import command
from .benchmark import Figures, cells, measure
from .tables import publish, seconds, table

# On matrices this small, BLAS threads only slow spajax and its peers down.
VARIABLES = {"OPENBLAS_NUM_THREADS": "1"}
DELAYED, INSTANT = {"radius": 2, "input_radius": 3, "speed": 1}, {"radius": 2, "input_radius": 3}
# With the three that the delays add, ten taps.
FIR = 7


class Work(NamedTuple):
    network: str
    size: int
    reach: Figures
    poles: int | None = None

    def __str__(self) -> str:
        return f"{self.network}({self.size:,})" + ", FIR" * (self.poles is not None)


# Each with its peers.
WORKS = [
    (Work("swing", 25, DELAYED), ()),
    (Work("swing", 80, DELAYED), ("by column", "by node")),
    (Work("swing", 253, DELAYED), ()),
    (Work("swing", 16, DELAYED, FIR), ("whole", "by column")),
    (Work("swing", 80, DELAYED, FIR), ("by column",)),
    (Work("line", 10_000, INSTANT), ()),
    (Work("line", 100_000, INSTANT), ()),
    (Work("line", 1_000_000, INSTANT), ()),
]
SMALL = [
    (Work("swing", 2, DELAYED), ("by column", "by node")),
    (Work("swing", 2, DELAYED, FIR), ("whole", "by column")),
]


def peer_cells(peer: Figures, own: list[Figures]) -> list[str]:
    if "failed" in peer:
        return [peer["failed"]]
    inside = seconds(peer["in_solver"]) if "in_solver" in peer else ""
    ratios = [run.get("failed") or f"{peer['warm'] / run['warm']:,.1f}×" for run in own]
    return [seconds(peer["warm"]), inside, f"{peer['peak_bytes'] / 1e9:.2f} GB", *ratios]


def main(folder: Path, small: bool = False) -> Figures:
    rows, counts = {}, (1,) if small else (1, os.cpu_count())
    for work, peers in SMALL if small else WORKS:
        arguments = work._asdict() | {"variables": VARIABLES}
        own = [measure("local", **arguments, devices=count) for count in counts]
        print(work, flush=True)
        others = {peer: measure("local_peer", **arguments, peer=peer) for peer in peers}
        rows[str(work)] = {"spajax": own, "peers": others}
    tables = {
        "networks": table(
            ["Work", "First", "Warm", "Memory", "All cores: first", "Warm", "Memory"],
            (
                [work, *(cell for run in row["spajax"] for cell in cells(run))]
                for work, row in rows.items()
            ),
        ),
        "network peers": table(
            ["Work", "Peer", "Time", "In the solver", "Memory", "Peer ÷ spajax", "With all cores"],
            (
                [work, f"{'CVXPY' if 'FIR' in work else 'SciPy'}, {name}"]
                + peer_cells(peer, row["spajax"])
                for work, row in rows.items()
                for name, peer in row["peers"].items()
            ),
        ),
    }
    print(*tables.values(), sep="\n\n")
    if not small:
        publish("performance.md", tables)
    return command.record(rows, folder / "benchmark_networks.json")


if __name__ == "__main__":
    command.run(main, __doc__)
