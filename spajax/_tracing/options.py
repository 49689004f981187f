"""What makes XLA compile programs of many small kernels sooner on a CPU."""

import functools
import os
from typing import Any

import jax

from .unstable import operations_of

# Optimizing takes about 0.5 ms for each operation, and saves about 1 ns on each entry. With this
# many entries for each operation, some hundred calls repay it.
_WORTH_OPTIMIZING = 3000
# An operation on fewer entries costs only its launch. A while loop is taken to run this often.
_FEW_ENTRIES, _TRIPS = 64, 10


def operations(jaxpr: Any) -> list[tuple[int, int]]:
    return list(operations_of(jaxpr, _TRIPS))


def compiler_options(listed: list[tuple[int, int]]) -> dict[str, Any] | None:
    """Each release of XLA knows its own options, and what the user sets in XLA_FLAGS prevails."""
    if jax.default_backend() != "cpu":
        return None
    work = sum(runs * max(size - _FEW_ENTRIES, 0) for runs, size in listed)
    level = {"xla_backend_optimization_level": int(work > _WORTH_OPTIMIZING * len(listed))}
    flags = os.environ.get("XLA_FLAGS", "")
    return {k: v for k, v in (level | _known_options()).items() if k not in flags}


@functools.cache
def _known_options() -> dict[str, Any]:
    options = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_disable_hlo_passes": "tree_reduction_rewriter",
    }
    nothing = jax.jit(lambda: ()).lower()

    def is_known(option: str) -> bool:
        try:
            nothing.compile({option: options[option]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {option: options[option] for option in filter(is_known, options)}
