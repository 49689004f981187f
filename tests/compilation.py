"""How the tests compile, which takes half of their time.

A direct call gets the options that the library chooses, as a user's does. A test's own `jit` is not
optimized, unless it passes `USUAL_OPTIONS`.
"""

import importlib.metadata
import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

# Each worker has one core, so splitting a program to compile it in parallel only adds work.
_QUICK_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
USUAL_OPTIONS = {"xla_backend_optimization_level": 3}
# XLA aborts on a flag that it does not know, and its older emitter is gone from later releases.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _QUICK_OPTIONS["xla_cpu_use_fusion_emitters"] = False
    USUAL_OPTIONS["xla_cpu_use_fusion_emitters"] = True

# JAX names a program by its operations, so an edit to the library discards only what it changes.
_FOLDER = Path(__file__).parent.parent / ".pytest_cache" / "programs" / jax.__version__
# Several times what both suites write, so that only programs from before an edit are removed.
_MAX_BYTES = 500_000_000

FOR_SUBPROCESSES = {
    "XLA_FLAGS": " ".join(f"--{name}={value}".lower() for name, value in _QUICK_OPTIONS.items()),
    "JAX_COMPILATION_CACHE_DIR": str(_FOLDER),
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
}


def start_xla():
    """XLA reads its flags once. The library, which would give way to them, never sees them."""
    os.environ["XLA_FLAGS"] = FOR_SUBPROCESSES["XLA_FLAGS"]
    jax.jit(lambda: ()).lower().compile()
    del os.environ["XLA_FLAGS"]


def keep_programs():
    jax.config.update("jax_compilation_cache_dir", str(_FOLDER))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()


def prune_programs():
    """JAX's own limit would read the whole folder at every write."""
    total = 0
    for file in sorted(_FOLDER.glob("*"), key=lambda file: -file.stat().st_mtime):
        total += file.stat().st_size
        if total > _MAX_BYTES:
            file.unlink()
