import collections
import functools
import gc
import os

# Idle BLAS threads spin, and would starve the other worker.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "agg"
os.environ["JAX_NUM_CPU_DEVICES"] = "2"
# JAX 0.10 logs a false mismatch of processors for each program that it loads.
os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"

import compilation  # noqa: E402
import jax  # noqa: E402
import matplotlib.pyplot as plt  # noqa: E402
import pytest  # noqa: E402
import shapes  # noqa: E402

compilation.start_xla()
with shapes.install("spajax"):
    from spajax import _warnings
    from spajax._design import arguments
    from spajax._tracing import disk, programs

# The checks of shapes stand between the library's own frames.
_warnings._LIBRARIES += (shapes.__name__,)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes millions of objects that last, and the collector would keep scanning them.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(autouse=True, scope="session")
def keep_programs():
    compilation.keep_programs()


def pytest_sessionfinish(session):
    if not hasattr(session.config, "workerinput"):
        compilation.prune_programs()


@pytest.fixture(autouse=True)
def contain_the_command(tmp_path, monkeypatch):
    """It turns on the cache and silences JAX's log, for its whole process."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(disk, "_store", None)
    yield
    jax.config.update("jax_logging_level", "WARNING")


@pytest.fixture(autouse=True)
def not_yet_warned_of_float32(monkeypatch):
    """A process is warned once, so a test would depend on those that ran before it."""
    monkeypatch.setattr(arguments, "_warned", False)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def fresh_programs(monkeypatch):
    """For a test that alters the library's code, or counts what it compiles."""
    monkeypatch.setattr(programs, "_programs", collections.OrderedDict())
    monkeypatch.setattr(programs, "_nested", functools.cache(programs._nested.__wrapped__))
