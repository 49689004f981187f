"""What is compiled, and for how long it is kept."""

import gc
import json
import os
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilation import USUAL_OPTIONS
from numpy.testing import assert_allclose
from support import (
    POLES,
    assert_compiles_nothing,
    random_matrices,
    random_plant,
    run_python,
    sensed_plant,
)

import spajax
from spajax._cli import main
from spajax._solvers import sensitivity
from spajax._tracing import disk, programs
from spajax._tracing.derivatives import with_derivative, with_implicit_derivative
from spajax._tracing.programs import operations

pytestmark = pytest.mark.each_jax


def compiled_names():
    return [signature.function.__name__ for signature, _ in programs._programs]


def test_a_new_sample_time_compiles_nothing(caplog):
    def use(dt):
        plant = spajax.Plant(**random_matrices(0), dt=dt)
        specs = [
            spajax.FrequencyGain(2, outputs=1, inputs=1),
            spajax.SettlingTime(1, band=0.5, outputs=0, inputs=0),
        ]
        design = spajax.design(plant, POLES, specs=specs, horizon=128)
        loop = spajax.close_loop(plant, spajax.design(plant).controller)
        assert design.controller.dt == design.plant.dt == design.response.error.dt == loop.dt == dt
        assert abs(np.asarray(design.closed_loop.frequency_response(2))[1, 1]) < 1e-9
        taps = np.asarray(design.closed_loop.impulse_response(200))[:, 0, 0]
        assert np.abs(np.cumsum(taps)[round(1 / dt) :] - 1).max() <= 0.5 + 1e-7
        return spajax.h2_norm(loop), spajax.hinf_norm(loop)

    use(0.1)
    assert_compiles_nothing(lambda: use(0.25), caplog)


def test_an_automatic_design_compiles_one_solver_and_none_without_poles(fresh_programs):
    spajax.design(random_plant(0, 1.3))
    assert not {"_set_up", "_in_closed_form"} & set(compiled_names())
    spajax.design(random_plant(0, 1.3), hinf=1, tol=1e-3)
    assert compiled_names().count("_rounds") == 1


def test_the_programs_kept_are_bounded_and_the_rest_are_freed(fresh_programs, monkeypatch):
    def norm(n):
        return spajax.h2_norm(spajax.StateSpace(0.6 * np.eye(n), np.eye(n), np.eye(n)))

    norm(1)
    (first,) = programs._programs.values()
    monkeypatch.setattr(programs, "MAX_OPERATIONS", 3 * first.operations)
    oldest, first = weakref.ref(first.run.result()), None
    for n in (2, 3, 4, 5):
        assert_allclose(norm(n), 1.25 * n**0.5)
    gc.collect()
    assert 1 <= len(programs._programs) <= 3 and oldest() is None
    assert_allclose(norm(1), 1.25)


SECOND_RUN = """
import sys, jax, spajax
from spajax._cli import main
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
if sys.argv[1] == "second":
    spajax._tracing.programs.packed = None
sys.exit(main(sys.argv[2:]))
"""


@pytest.mark.slow
def test_a_second_command_traces_nothing_and_survives_a_damaged_cache(tmp_path):
    plant, cache = tmp_path / "plant.json", tmp_path / "cache" / "spajax"
    plant.write_text(json.dumps({"A": [[1.1, 0.1], [0, 1]], "B": [0, 1], "dt": 0.1}))

    def run(which, *flags):
        command = ["design", str(plant), "--json", *flags]
        done = run_python("-c", SECOND_RUN, which, *command, as_a_user=True)
        assert done.returncode == 0 and done.stderr == "", done.stderr
        return json.loads(done.stdout)

    plain = run("first", "--no-cache")
    assert not cache.exists()
    assert run("first") == run("second") == plain
    for file in sorted(cache.glob("*.program"))[::2]:
        file.write_bytes(file.read_bytes()[:-100])
    assert run("first") == run("second") == plain


def test_the_disk_keeps_to_its_limit(fresh_programs, tmp_path):
    def store(n):
        spajax.solve_lyapunov(0.5 * np.eye(n), np.eye(n))
        return {file: file.stat().st_size for file in tmp_path.glob("*.program")}

    spajax.cache_on_disk(tmp_path)
    ((oldest, size),) = store(2).items()
    os.utime(oldest, (0, 0))
    spajax.cache_on_disk(tmp_path, max_bytes=5 * size)
    store(3)
    kept = store(4)
    assert kept and oldest not in kept and sum(kept.values()) <= 2.5 * size


@pytest.mark.parametrize("fault", [KeyError, AttributeError, EOFError])
def test_an_entry_that_does_not_load_is_a_miss(fault, fresh_programs, tmp_path, monkeypatch):
    def fail(*_, **__):
        failures.append(fault)
        raise fault

    failures = []
    spajax.cache_on_disk(tmp_path)
    spajax.solve_lyapunov(0.5, 1)
    programs._programs.clear()
    monkeypatch.setattr(disk, "deserialized", fail)
    assert_allclose(spajax.solve_lyapunov(0.5, 1), 4 / 3)
    assert failures


def test_a_failed_write_leaves_no_draft(fresh_programs, tmp_path, monkeypatch):
    def fail(draft, _):
        drafts.append(os.path.dirname(draft))
        raise OSError("disk full")

    drafts = []
    spajax.cache_on_disk(tmp_path)
    monkeypatch.setattr(disk.os, "replace", fail)
    assert_allclose(spajax.solve_lyapunov(0.5, 1), 4 / 3)
    assert str(tmp_path) in drafts and not list(tmp_path.iterdir())


def test_a_folder_that_cannot_hold_the_cache(tmp_path, monkeypatch, capsys):
    (tmp_path / "file").write_text('{"A": 0.5, "B": 1, "dt": 1}')
    with pytest.raises(ValueError, match="folder .* cannot hold the cache"):
        spajax.cache_on_disk(tmp_path / "file")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    (tmp_path / "plant.json").write_text((tmp_path / "file").read_text())
    assert main(["design", str(tmp_path / "plant.json")]) == 0
    assert "without one" in capsys.readouterr().err and disk._store is None


def test_a_progress_bar_needs_no_program_of_its_own(capfd):
    plain = spajax.design(random_plant(0), POLES, hinf=1)
    before = set(programs._programs)
    shown = spajax.design(random_plant(0), POLES, hinf=1, progress=True)
    assert set(programs._programs) <= before and shown.cost == plain.cost
    assert "coefficients" in capfd.readouterr().err


def test_the_gradient_of_the_cost_traces_no_hessian(fresh_programs, monkeypatch):
    monkeypatch.setattr(sensitivity, "_newton_step", None)
    slope = jax.jit(jax.grad(lambda P: spajax.design(P, POLES, hinf=1, throw=False).cost))
    assert "stablehlo" in slope.lower(random_plant(0)).as_text()


def cube_root(x):
    """By a loop that cannot be differentiated in reverse."""
    fixed = jax.lax.stop_gradient(x)
    root = jax.lax.while_loop(
        lambda r: jnp.abs(r**3 - fixed) > 1e-13, lambda r: (2 * r + fixed / r**2) / 3, fixed
    )

    return with_implicit_derivative(root, lambda x, at: x / (3 * at.solution**2), x)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_deferred_derivatives_compose(outer, inner):
    x = jnp.array([2.0, 5.0])
    assert_allclose(jax.jit(jax.vmap(inner(cube_root)))(x), x ** (-2 / 3) / 3)
    assert_allclose(inner(jax.vmap(cube_root))(x), np.diag(x ** (-2 / 3) / 3))
    assert_allclose(jax.jit(jax.vmap(outer(inner(cube_root))))(x), -2 * x ** (-5 / 3) / 9)


def test_a_transposed_rule_compiles_and_its_work_is_counted():
    """JAX 0.12 keeps `ldexp` whole in a trace, and expands it only before lowering."""

    def total(x):
        return with_derivative(x.sum(), lambda x, _: jnp.ldexp(x, 3).sum(), x)

    x = jnp.ones(1000)
    slope = jax.jit(jax.grad(total))
    assert_allclose(slope(x), 8)
    assert sum(size for _, size in operations(slope.trace(x).jaxpr.jaxpr)) > len(x)


def test_a_value_that_the_batch_shares_keeps_its_shape():
    def total(x, shared):
        def one(x):
            pair = with_derivative(
                (x**2, shared**3), lambda v, _: (v[0] ** 2, v[1] ** 3), (x, shared)
            )
            return with_derivative(pair[0] * pair[1].sum(), lambda v, _: v[0] * v[1].sum(), pair)

        return jax.vmap(jax.jit(one))(x).sum()

    x, shared = jnp.array([2.0, 5.0, 1.0]), jnp.array([1.0, 2.0])
    slopes = jax.jit(jax.grad(total, (0, 1)))(x, shared)
    assert_allclose(np.concatenate(slopes), [36, 90, 18, 90, 360])


@pytest.mark.parametrize(
    ("make", "options"),
    [
        pytest.param(random_plant, {}, id="automatic"),
        pytest.param(
            random_plant,
            {"poles": POLES, "hinf": 1, "specs": spajax.DCGain(0, outputs=0), "tol": 1e-7},
            id="mixed with a pin",
            marks=pytest.mark.slow,
        ),
        pytest.param(sensed_plant, {"poles": POLES}, id="output feedback", marks=pytest.mark.slow),
        pytest.param(sensed_plant, {}, id="automatic output feedback", marks=pytest.mark.slow),
    ],
)
def test_optimized_batched_gradients_match_designs_that_python_steers(make, options):
    def cost(scale):
        plant = jax.tree.map(lambda leaf: scale * leaf, make(0, 1.2))
        return spajax.design(plant, throw=False, **options).cost

    scales, step = np.array([1.0, 0.7]), 2e-3
    batched = jax.jit(jax.vmap(jax.value_and_grad(cost)), compiler_options=USUAL_OPTIONS)
    costs, slopes = batched(scales)
    assert_allclose(costs, [cost(s) for s in scales], 1e-6)
    assert_allclose(slopes, [(cost(s + step) - cost(s - step)) / (2 * step) for s in scales], 3e-3)
