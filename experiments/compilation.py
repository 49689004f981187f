"""What rehearsal and the cache of executables gain: python -m experiments.compilation [--small].

Each is timed against the same direct call without it, and against one plain `jit` of the whole
design with the same compiler options.
"""

import tempfile
from pathlib import Path

from . import command
from .benchmark import Figures, measure
from .tables import publish, table
from .workloads import DIRECT_CALLS

WAYS = ("as it is", "without them", "plain jit")


def main(folder: Path, small: bool = False) -> Figures:
    """The second process finds the first one's cache, which for the other ways is JAX's own."""
    results, rows = {}, []
    for task in list(DIRECT_CALLS)[: 1 if small else None]:
        results[task] = runs = {}
        for way in WAYS:
            with tempfile.TemporaryDirectory() as cache:
                runs[way] = [measure("compiling", task=task, way=way, cache=cache) for _ in "12"]
        firsts = [[runs[way][turn]["first"] for way in WAYS] for turn in (0, 1)]
        rows.append([task, *(f"{other / own:.1f}×" for own, *others in firsts for other in others)])
    header = ["First process: without", "Plain `jit`", "Second process: without", "Plain `jit`"]
    print(ratios := table(["Task", *header], rows))
    if not small:
        publish("performance.md", {"rehearsal": ratios})
    return command.record(results, folder / "compilation.json")


if __name__ == "__main__":
    command.run(main, __doc__)
