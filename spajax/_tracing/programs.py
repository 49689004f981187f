"""Compiles functions, with the options that make XLA quick, and keeps a bounded number."""

import collections
import concurrent.futures
import contextlib
import functools
import gc
import os
import threading
import uuid
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.sharding import get_abstract_mesh

from . import disk
from .known import is_inside_jit, is_rehearsing, rehearse
from .settings import Function, required_device
from .signature import Packing, Signature, packed, split_call
from .unstable import Tracer, is_transformed, operations_of, setting

# Linux allows a process 65,530 memory mappings. This many operations take about a third of them.
MAX_OPERATIONS = 80_000
# A function inside another's program keeps only its trace.
_MAX_TRACES = 256

# XLA compiles here while Python traces the next function.
_compilers = concurrent.futures.ThreadPoolExecutor(min(os.cpu_count() or 1, 4), "spajax")
# Optimizing takes about 0.5 ms for each operation, and saves about 1 ns on each entry. With this
# many entries for each operation, some hundred calls repay it.
_WORTH_OPTIMIZING = 3000
# An operation on fewer entries costs only its launch. A while loop is taken to run this often.
_FEW_ENTRIES, _TRIPS = 64, 10


def compiled(function: Function) -> Function:
    """`jax.jit`, for which arrays are traced and all other arguments are static."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        signature, arrays = split_call(function, args, kwargs)
        if is_inside_jit():
            with _collector_paused():
                return _nested(signature)(*arrays)
        if (device := required_device()) is not None and not is_transformed():
            arrays = jax.device_put(arrays, device)
        program = _recall(signature, arrays)
        if is_rehearsing():
            return program.packing.unpack([_zeros(output) for output in program.outputs])
        if not program.run.done():
            rehearse()
        return program.packing.unpack(program.run.result()(*arrays))

    return cast(Function, call)


def _zeros(output: Any) -> Any:
    return np.broadcast_to(np.zeros((), output.dtype), output.shape)


@functools.lru_cache(_MAX_TRACES)
def _nested(signature: Signature) -> Callable[..., Any]:
    return jax.jit(signature.on_arrays())


class _Program(NamedTuple):
    run: concurrent.futures.Future[Callable[..., Any]]
    # The shapes of what it returns, and how they make the function's results.
    outputs: list[Any]
    packing: Packing
    # Their number stands for the memory that it takes.
    operations: int


_programs: collections.OrderedDict[Hashable, _Program] = collections.OrderedDict()
_lock = threading.Lock()


def _recall(signature: Signature, arrays: list[Any]) -> _Program:
    key = signature, _is_plain(arrays)
    with _lock:
        if (program := _programs.get(key)) is not None and not _has_failed(program.run):
            _programs.move_to_end(key)
            return program
    with _collector_paused():
        program = _ahead_of_time(signature) if key[1] else _on_demand(signature, arrays)
    with _lock:
        _programs[key] = program
        while len(_programs) > 1 and sum(p.operations for p in _programs.values()) > MAX_OPERATIONS:
            _programs.popitem(last=False)
    return program


def _has_failed(run: concurrent.futures.Future[Any]) -> bool:
    return run.done() and run.exception() is not None


def _is_plain(arrays: list[Any]) -> bool:
    """Whether a call is outside vmap and grad, and leaves the choice of device to JAX."""
    if setting("jax_default_device") is not None or not get_abstract_mesh().empty:
        return False
    return not any(isinstance(a, Tracer) or getattr(a, "committed", False) for a in arrays)


def _on_demand(signature: Signature, arrays: list[Any]) -> _Program:
    """This may end up inside another program, where options for the compiler are refused."""
    packings: list[Packing] = []
    function = jax.jit(packed(signature, packings))
    traced = function.trace(*arrays)
    return _Program(
        _ready(function), traced.out_info, packings[0], len(operations(traced.jaxpr.jaxpr))
    )


def _ahead_of_time(signature: Signature) -> _Program:
    path = disk.file_for(signature.name())
    if path is not None and (stored := disk.load(path)) is not None:
        run, (packing, size) = stored
        return _Program(_ready(run), run.out_info, packing, size)
    packings: list[Packing] = []
    function = packed(signature, packings)
    if path is not None:
        # A program that JAX's own cache supplies is saved without its code, so make that one miss.
        function.__name__ += f"_{uuid.uuid4().hex}"
    traced = jax.jit(function).trace(*signature.shapes())
    lowered, work = traced.lower(), operations(traced.jaxpr.jaxpr)
    options = compiler_options(work)

    def build() -> Callable[..., Any]:
        run = lowered.compile(options)
        if path is not None:
            disk.store(path, run, (packings[0], len(work)))
        return run

    return _Program(_compilers.submit(build), traced.out_info, packings[0], len(work))


def _ready(run: Callable[..., Any]) -> concurrent.futures.Future[Callable[..., Any]]:
    future = concurrent.futures.Future()
    future.set_result(run)
    return future


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many lasting objects, and scanning them would take a fifth of its time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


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
