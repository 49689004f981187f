import ctypes
import io
import shutil
import stat
import subprocess

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    POLES,
    ROOT,
    at,
    impulse,
    measured,
    random_plant,
    random_target,
)

import spajax
from experiments import peers

FIXTURES = sorted((ROOT / "tests" / "data").glob("v1_*.npz"))


@pytest.fixture(scope="module")
def design():
    return spajax.design(random_plant(0, 1.2), POLES, target=random_target(0))


def fixture(name):
    return spajax.load(ROOT / "tests" / "data" / f"v1_{name}.npz")


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    jax.tree.map(assert_array_equal, first, second)


def test_round_trip(design, tmp_path):
    spajax.save(design, tmp_path / "design")
    assert [path.name for path in tmp_path.iterdir()] == ["design"]
    assert_same(spajax.load(tmp_path / "design"), design)
    with np.load(tmp_path / "design", allow_pickle=False) as plain:
        assert_array_equal(plain["controller_A"], design.controller.A)


@pytest.mark.slow
@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.stem)
def test_released_files_open_whole(path, tmp_path):
    design = spajax.load(path)
    with np.load(path) as old:
        assert_allclose(design.controller.A, old["controller_A"], atol=1e-9)
        assert_allclose(at(design.response.controller, 1j), at(design.controller, 1j), 1e-6)
        spajax.save(design, tmp_path / "again.npz")
        with np.load(tmp_path / "again.npz") as new:
            assert set(old) <= set(new)
            for name in (name for name in old if old[name].dtype.kind != "U"):
                assert_allclose(new[name], old[name], atol=1e-9)
            assert new["specs"] == old["specs"]


def test_a_failed_save_keeps_the_old_file(design, tmp_path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    (tmp_path / "design.npz").write_text("old")
    monkeypatch.setattr(np, "savez_compressed", fail)
    with pytest.raises(OSError, match="disk full"):
        spajax.save(design, tmp_path / "design.npz")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_unreadable_designs(design, tmp_path):
    path = tmp_path / "design.npz"
    spajax.save(design, path)
    data, arrays = path.read_bytes(), dict(np.load(io.BytesIO(path.read_bytes())))
    for content in (data[: len(data) // 2], b"", b"text"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged or not an .npz"):
            spajax.load(path)
    for edited, message in (
        ({"A": np.eye(2)}, "not a spajax design"),
        (arrays | {"version": 6}, "newer.*Upgrade"),
        (arrays | {"cost": np.array([None])}, "pickled"),
        (arrays | {"controller_D": 2 * arrays["controller_D"]}, "damaged or was edited"),
        ({k: v for k, v in arrays.items() if k != "coefficients"}, "lacks 'coefficients'"),
    ):
        np.savez(path, **edited)
        with pytest.raises(ValueError, match=message):
            spajax.load(path)


def test_reduction(design):
    reduced = spajax.reduce_controller(design, max_loss=0.02, polish=False)
    order = reduced.controller.order
    assert 0 < order < design.controller.order
    assert_allclose(reduced.cost, measured(reduced), 1e-9)
    assert reduced.cost <= 1.02 * design.cost
    with pytest.raises(spajax.DesignError, match=f"order {order - 1} is too low"):
        spajax.reduce_controller(design, order - 1, max_loss=0.02, polish=False)


@pytest.mark.slow
def test_reduction_checks_the_specifications_again():
    design = fixture("tracking")
    with pytest.raises(spajax.DesignError, match="misses specs") as raised:
        spajax.reduce_controller(design, 1, polish=False)
    reduced = raised.value.design
    step = impulse(peers.closed(design.plant, reduced.controller), 3000)[:, :, 0].cumsum(0)
    assert_allclose(step[-1, 0], 1, 1e-9)
    assert_allclose(reduced.margins[2], 4 - np.abs(step[:, 1]).max(), atol=1e-9)


def compile_header(header, name, real):
    source = header.with_suffix(".c")
    source.write_text(
        f'#include "{header.name}"\n#include "{header.name}"\nstatic {name}_state state;\n'
        f"void start(void) {{ {name}_init(&state); }}\n"
        f"void step(const {real} *y, {real} *u) {{ {name}_step(&state, y, u); }}\n"
        f"void tell(const {real} *u, const {real} *v) {{ {name}_applied(&state, u, v); }}\n"
    )
    flags = [
        "-std=c99",
        "-pedantic",
        "-Wall",
        "-Wextra",
        "-Wconversion",
        "-Wdouble-promotion",
        "-Werror",
    ]
    library = header.with_suffix(".so")
    subprocess.run(["gcc", *flags, "-shared", "-fPIC", "-o", library, source], check=True)
    return ctypes.CDLL(str(library))


@pytest.mark.skipif(shutil.which("gcc") is None, reason="needs gcc")
@pytest.mark.parametrize(("real", "tolerance"), [("double", 1e-10), ("float", 1e-4)])
@pytest.mark.parametrize("kind", ["state feedback", "integrator", "static"])
def test_c_runs_in_closed_loop_like_the_library(design, kind, real, tolerance, tmp_path):
    if kind != "state feedback":
        design = (
            fixture("tracking") if kind == "integrator" else spajax.design(random_plant(0, 1.2))
        )
    spajax.export_c(design, tmp_path / "loop.h", name="Loop_1", precision=real)
    library, plant = compile_header(tmp_path / "loop.h", "Loop_1", real), design.plant
    A, B, Bw = peers.arrays(plant, "A B Bw")
    Cy, Dyw = (np.eye(len(A)), 0 * Bw) if plant.Cy is None else peers.arrays(plant, "Cy Dyw")
    w, dtype = (
        np.random.default_rng(0).normal(size=(300, Bw.shape[1])),
        {"float": "f4", "double": "f8"}[real],
    )
    x, inputs = np.zeros(len(A)), np.zeros((300, B.shape[1]), dtype)
    library.start()
    for u, disturbance in zip(inputs, w, strict=True):
        y = (Cy @ x + Dyw @ disturbance).astype(dtype)
        library.step(y.ctypes.data_as(ctypes.c_void_p), u.ctypes.data_as(ctypes.c_void_p))
        x = A @ x + B @ u + Bw @ disturbance
    expected = design.simulate(w).u
    assert_allclose(inputs, expected, atol=tolerance * np.abs(expected).max())


@pytest.mark.skipif(shutil.which("gcc") is None, reason="needs gcc")
def test_c_has_the_anti_windup_of_the_library(tmp_path):
    spajax.export_c(design := fixture("tracking"), tmp_path / "loop.h", name="loop")
    library, law = (
        compile_header(tmp_path / "loop.h", "loop", "double"),
        spajax.with_anti_windup(design),
    )
    state, u, is_limited = law.init(), np.zeros(1), []
    library.start()
    for y in 1 + np.random.default_rng(0).normal(size=(100, 1)):
        state, wanted = law.step(state, y)
        library.step(y.ctypes, u.ctypes)
        assert_allclose(u, wanted, 1e-7, 1e-9)
        state = law.applied(state, wanted, applied := u.clip(-1, 1))
        library.tell(u.ctypes, applied.ctypes)
        is_limited.append(applied != u)
    assert np.any(is_limited)


def test_c_export_warns_of_rounding(tmp_path):
    """This gain must cancel the plant to eight digits."""
    design = spajax.design(spajax.Plant(1e8 + 3, 1, C=1))
    with pytest.warns(UserWarning, match="rounding to float makes the loop unstable"):
        spajax.export_c(design, tmp_path / "loop.h", precision="float")
    design = spajax.design(spajax.Plant(2**24 + 0.5, 1, C=1))
    with pytest.warns(UserWarning, match="changes the cost from 1 to 1.1547"):
        spajax.export_c(design, tmp_path / "loop.h", precision="float")


@pytest.mark.skipif(shutil.which("gcc") is None, reason="needs gcc")
@pytest.mark.parametrize("real", ["double", "float"])
def test_a_double_header_does_not_compile_where_double_is_short(design, real, tmp_path):
    """As on an AVR, whose double has the 24 digits of a float."""
    spajax.export_c(design, tmp_path / "loop.h", precision=real)
    short = ["-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24"]
    command = ["gcc", *short, "-fsyntax-only", "-xc", tmp_path / "loop.h"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (
        bool(done.returncode) == ("needs a double of 64 bits" in done.stderr) == (real == "double")
    )


def test_c_export_drops_a_state_with_no_effect(tmp_path):
    controller = spajax.StateSpace(np.diag([0.5, 0.3]), [1, 1], [-0.1, 0], -0.2)
    spajax.export_c(spajax.evaluate(spajax.Plant(0.5, 1), controller), tmp_path / "loop.h")
    assert "#define CONTROLLER_STATES 1\n" in (tmp_path / "loop.h").read_text()


@pytest.mark.parametrize(
    "name", ["", "1st", "a b", "x*/ int y; /*", "_Bool", "é", "a\n", "a" * 49, None]
)
def test_c_names_are_validated(design, name, tmp_path):
    with pytest.raises(ValueError, match="not a C identifier"):
        spajax.export_c(design, tmp_path / "loop.h", name=name)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(shutil.which("gcc") is None, reason="needs gcc")
def test_two_controllers_with_one_name_do_not_compile_together(design, tmp_path):
    def errors(other, body="", **options):
        spajax.export_c(other, tmp_path / "second.h", **{"name": "axis"} | options)
        source = f'#include "first.h"\n#include "second.h"\n#include "first.h"\n{body}\n'
        (tmp_path / "main.c").write_text(source)
        command = ["gcc", "-std=c11", "-Wall", "-Wundef", "-fsyntax-only", tmp_path / "main.c"]
        done = subprocess.run(command, capture_output=True, text=True)
        assert bool(done.returncode) == bool(done.stderr)
        return done.stderr

    first, other = (spajax.design(random_plant(seed, 1.2)) for seed in (0, 1))
    slower = spajax.design(random_plant(0, 1.2, dt=0.1))
    spajax.export_c(first, tmp_path / "first.h", name="axis")
    assert errors(first) == ""
    assert errors(first, "axis_state a; Axis_state b;", name="Axis") == ""
    assert errors(design, "axis_state a; other_state b;", name="other") == ""
    for message in (
        errors(other),
        errors(other, name="AXIS"),
        errors(slower),
        errors(first, precision="float"),
    ):
        assert "Two different controllers are named" in message
    types = '_Static_assert(_Generic(FAST_DT, float: 1) && _Generic(AXIS_DT, double: 1), "");'
    assert errors(slower, types, name="fast", precision="float") == ""
    assert "#define FAST_DT 0.1f\n" in (tmp_path / "second.h").read_text()


@pytest.mark.parametrize("write", [spajax.save, spajax.export_c])
def test_overwriting_keeps_the_mode_and_refuses_a_read_only_file(design, write, tmp_path):
    path, link = tmp_path / "old", tmp_path / "link"
    link.symlink_to(path)
    for mode, name in ((0o600, path), (0o775, link)):
        path.write_bytes(b"old")
        path.chmod(mode)
        write(design, name)
        assert stat.S_IMODE(path.stat().st_mode) == mode and path.read_bytes() != b"old"
    path.write_bytes(b"old")
    path.chmod(0o444)
    for name in (path, link):
        with pytest.raises(PermissionError, match="is read-only. Make it writable"):
            write(design, name)
    assert path.read_bytes() == b"old" and sorted(tmp_path.iterdir()) == [link, path]
