"""What makes XLA compile programs of many small kernels sooner on a CPU."""

import functools
import math
import os
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

# Optimizing takes about 0.5 ms for each operation, and saves about 1 ns on each entry. With this
# many entries for each operation, some hundred calls repay it.
_WORTH_OPTIMIZING = 3000
# An operation on fewer entries costs only its launch. A while loop is taken to run this often.
_FEW_ENTRIES, _TRIPS = 64, 10


def work_of(jaxpr: Jaxpr) -> list[int]:
    """For each operation, about how many entries it computes in one call."""
    return list(_work(jaxpr, 1))


def _work(jaxpr: Jaxpr, trips: int) -> Iterator[int]:
    for equation in jaxpr.eqns:
        yield from (trips * entries for entries in equation.params.get("work", ()))
        inner = list(jaxprs_in_params(equation.params))
        if not inner:
            shapes = (getattr(result.aval, "shape", ()) for result in equation.outvars)
            yield trips * max(max(map(math.prod, shapes), default=0) - _FEW_ENTRIES, 0)
        loops = _TRIPS if equation.primitive.name == "while" else equation.params.get("length", 1)
        for part in inner:
            yield from _work(part, trips * loops)


def compiler_options(work: list[int]) -> dict[str, Any] | None:
    """Each release of XLA knows its own options, and what the user sets in XLA_FLAGS prevails."""
    if jax.default_backend() != "cpu":
        return None
    level = {"xla_backend_optimization_level": int(sum(work) > _WORTH_OPTIMIZING * len(work))}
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
