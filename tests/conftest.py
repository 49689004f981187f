import collections
import functools
import gc
import importlib.metadata
import os
from typing import Any

# Compiling takes most of the suite's time, and these flags more than halve it. XLA aborts on a flag
# that it does not know, and its older emitter is gone from later releases.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
# Each worker has one core, so splitting a program to compile it in parallel only adds work.
os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
# Idle BLAS threads spin, and would starve the other worker.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "agg"
os.environ["JAX_NUM_CPU_DEVICES"] = "2"
# JAX 0.10 logs a false mismatch of processors for each program that it loads.
os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"

import jax  # noqa: E402
import jaxtyping  # noqa: E402
import matplotlib.pyplot as plt  # noqa: E402
import pytest  # noqa: E402
from jax.experimental.compilation_cache import compilation_cache  # noqa: E402

# Shapes are checked on any array, since NumPy's stand in for JAX's while Python steers.
jaxtyping.Array = Any
with jaxtyping.install_import_hook("spajax", "shapes.checked"):
    from spajax._tracing import disk, programs

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes millions of objects that last, and the collector would keep scanning them.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(autouse=True, scope="session")
def keep_programs(request):
    """JAX names each by its operations, so an edit to the library discards only what it changes."""
    folder = request.config.cache.mkdir(f"programs-{jax.__version__}")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()


@pytest.fixture(autouse=True)
def keep_the_cache_private(tmp_path, monkeypatch):
    """The command turns it on for its whole process."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(disk, "_store", None)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def fresh_programs(monkeypatch):
    """For a test that alters the library's code, or counts what it compiles."""
    monkeypatch.setattr(programs, "_programs", collections.OrderedDict())
    monkeypatch.setattr(programs, "_nested", functools.cache(programs._nested.__wrapped__))
