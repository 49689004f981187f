"""How the benchmark's workloads are timed."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax

Figures = dict[str, Any]


def timed(work: Callable[[], Any]) -> tuple[Any, Figures]:
    """The first call, and the median of the warm calls that fit in about three seconds."""
    times, result = [], None
    while len(times) < 2 or (sum(times[1:]) < 3 and len(times) < 200):
        del result
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return result, {"first": times[0], "warm": statistics.median(times[1:])}
