import ctypes
import io
import json
import shutil
import subprocess
import zipfile

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    POLES,
    ROOT,
    at,
    impulse,
    measured,
    random_plant,
    random_target,
    run_python,
    write,
)

import spajax
from experiments import peers
from spajax._cli import main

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
        (arrays | {"version": 3}, "newer.*Upgrade"),
        (arrays | {"cost": np.array([None])}, "pickled"),
        (arrays | {"controller_D": 2 * arrays["controller_D"]}, "damaged or was edited"),
        ({k: v for k, v in arrays.items() if k != "coefficients"}, "lacks 'coefficients'"),
    ):
        np.savez(path, **edited)
        with pytest.raises(ValueError, match=message):
            spajax.load(path)


def test_reduction(design):
    reduced = spajax.reduce_controller(design, max_loss=0.02)
    order = reduced.controller.order
    assert 0 < order < design.controller.order
    assert_allclose(reduced.cost, measured(reduced), 1e-9)
    assert reduced.cost <= 1.02 * design.cost
    with pytest.raises(spajax.DesignError, match=f"order {order - 1} is too low"):
        spajax.reduce_controller(design, order - 1, max_loss=0.02)


def test_reduction_checks_the_specifications_again():
    design = fixture("tracking")
    with pytest.raises(spajax.DesignError, match="misses specs") as raised:
        spajax.reduce_controller(design, 1)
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


def test_c_export_warns_of_rounding(tmp_path):
    """This gain must cancel the plant to eight digits."""
    design = spajax.design(spajax.Plant(1e8 + 3, 1, C=1))
    with pytest.warns(UserWarning, match="rounding to float makes the loop unstable"):
        spajax.export_c(design, tmp_path / "loop.h", precision="float")
    design = spajax.design(spajax.Plant(2**24 + 0.5, 1, C=1))
    with pytest.warns(UserWarning, match="changes the cost from 1 to 1.1547"):
        spajax.export_c(design, tmp_path / "loop.h", precision="float")


@pytest.mark.parametrize(
    "name", ["", "1st", "a b", "x*/ int y; /*", "_Bool", "é", "a\n", "a" * 49, None]
)
def test_c_names_are_validated(design, name, tmp_path):
    with pytest.raises(ValueError, match="not a C identifier"):
        spajax.export_c(design, tmp_path / "loop.h", name=name)
    assert not list(tmp_path.iterdir())


A, B = [[1, 1], [0, 1]], [[0], [1]]
JSON = json.dumps({"A": A, "B": B, "dt": 0.1})
TOML = f"# Fluß\nA = {A}\nB = {B}\ndt = 0.1\n"
PLANT_FILES = {
    "plain.json": JSON.encode(),
    "bom.json": JSON.encode("utf-8-sig"),
    "utf16.JSON": JSON.encode("utf-16"),
    "utf16be.json": JSON.encode("utf-16-be"),
    "case.json": json.dumps({"a": A, "b": [0, 1], "TS": 0.1, "C": None}).encode(),
    "nested.json": json.dumps({"plant": {"A": A, "B": B}, "dt": 0.1}).encode(),
    "windows.toml": TOML.replace("\n", "\r\n").encode("cp1252"),
    "table.toml": f"[plant]\n{TOML}".encode("utf-16"),
    "row.mat": {"A": np.array(A, dtype=np.uint8), "B": [0, 1], "Ts": 0.1, "C": np.zeros((0, 0))},
    "sparse.mat": {
        "A": scipy.sparse.csc_array(np.array(A, dtype=float)),
        "B": B,
        "dt": 0.1,
        "Ts": 0.1,
    },
    "struct.mat": {"sys": {"a": A, "b": B, "Ts": 0.1}},
    "plain.npz": {"A": A, "B": [0, 1], "dt": 0.1},
}


@pytest.mark.parametrize("name", PLANT_FILES)
def test_plants_as_people_save_them(name, tmp_path, capsys):
    assert main(["design", write(tmp_path / name, PLANT_FILES[name]), "--json"]) == 0
    out, err = capsys.readouterr()
    result = json.loads(out)
    assert_allclose(result["cost"], peers.cost(peers.riccati(spajax.Plant(A, B))), 1e-10)
    assert result["controller"]["dt"] == 0.1 and err == ""


def test_notes_and_sampling(tmp_path, capsys):
    path = write(
        tmp_path / "plant.mat", {"A": [[0, 1], [0, 0]], "B": B, "Q": 1, "b": 7, "Cy": [1, 0]}
    )
    assert main(["design", path, "--state-feedback"]) == 0
    err = capsys.readouterr().err
    assert "ignoring Q, b, Cy" in err and "dt = 1" in err
    assert main(["design", path, "--state-feedback", "--sample", "0.5", "--json"]) == 0
    held = spajax.Plant([[1, 0.5], [0, 1]], [0.125, 0.5], [[0.5, 0.125], [0, 0.5]])
    assert_allclose(
        json.loads(capsys.readouterr().out)["cost"], peers.cost(peers.riccati(held)), 1e-10
    )


def claims_to_be_huge():
    header, archive = io.BytesIO(), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 2}
    )
    with zipfile.ZipFile(archive, "w") as members:
        members.writestr("A.npy", header.getvalue())
    return archive.getvalue()


MATLAB_OBJECT = scipy.io.matlab.MatlabObject(np.zeros((1, 1), [("x", object)]), "ss")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("new.mat", b"MATLAB 7.3 MAT-file" + bytes(200), "'-v7'"),
        ("object.mat", {"sys": MATLAB_OBJECT}, "ssdata(sys)"),
        ("cut.mat", b"MATLAB 5.0", "truncated"),
        ("two.mat", {"P": {"A": A, "B": B}, "G": {"A": A, "B": B}}, "each of P, G"),
        ("times.mat", {"A": A, "B": B, "dt": 1, "Ts": 2}, "several sample times"),
        ("continuous.mat", {"A": A, "B": B, "Ts": 0}, "--sample"),
        ("large.mat", {"A": scipy.sparse.eye_array(20_000).tocsc(), "B": 1}, "past the limit"),
        ("huge.npz", claims_to_be_huge(), "past the size limit"),
        ("pickle.npz", {"A": np.array([None]), "B": 1}, "pickled"),
        ("twice.json", b'{"A": 1, "A": 2, "B": 1}', "'A' is given twice"),
        ("rivals.json", b'{"A": 1, "B": 1, "bw": 1, "BW": 2}', "bw and BW"),
        ("text.json", b'{"A": "0,5", "B": 1}', "A holds text"),
        ("nan.json", b'{"A": NaN, "B": 1}', "A holds NaN"),
        ("deep.json", b"[" * 100_000, "not valid JSON"),
        ("missing.toml", b"A = 1", "B is missing"),
        ("hidden.json", b'{"A": [[2, 0], [0, 0]], "B": [0, 1], "dt": 1}', "mode is at 2"),
        ("plant.csv", b"1", "unknown type"),
    ],
    ids=lambda value: value if isinstance(value, str) and "." in value else "",
)
def test_bad_files_get_one_line(name, content, message, tmp_path, capsys):
    assert main(["design", write(tmp_path / name, content)]) == 1
    out, err = capsys.readouterr()
    assert out == "" and err.count("\n") == 1 and message in err


@pytest.mark.parametrize(
    "flags",
    [["--poles", "x"], ["--h2"], ["-o", "out.txt"], ["-o", "none/out.npz"], ["-o", "plant.npz"]],
)
def test_bad_flags_get_one_line(flags, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["design", write(tmp_path / "plant.npz", PLANT_FILES["plain.npz"]), *flags]) != 0
    assert capsys.readouterr().err.count("\n") == 1


def test_from_plant_file_to_controller(tmp_path):
    plant, saved = write(tmp_path / "plant.json", JSON.encode()), str(tmp_path / "design.npz")
    flags = ["--poles=0.2+0.1j,0.2-0.1j", "--output", saved, "--plot", str(tmp_path / "design.png")]
    done = run_python("-m", "spajax", "design", plant, *flags)
    assert (done.returncode, done.stderr) == (0, "") and "order 2" in done.stdout
    assert (tmp_path / "design.png").read_bytes().startswith(b"\x89PNG")
    for name in ("controller.mat", "controller.h"):
        assert main(["export", saved, "--output", str(tmp_path / name), "--name", "axis"]) == 0
    exported, controller = (
        scipy.io.loadmat(tmp_path / "controller.mat"),
        spajax.load(saved).controller,
    )
    assert_array_equal(exported["A"], controller.A)
    assert exported["A"].dtype == np.float64 and exported["Ts"] == 0.1
    assert "axis_step" in (tmp_path / "controller.h").read_text()
