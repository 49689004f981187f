import io
import json
import os
import signal
import subprocess
import sys
import time
import zipfile

import control
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support import ROOT, run_python, write

import spajax
from experiments import peers
from spajax import _cli, _interrupts
from spajax._cli import main

A, B = [[1, 1], [0, 1]], [[0], [1]]


def test_notes_and_sampling(tmp_path, capsys):
    path = write(
        tmp_path / "plant.mat", {"A": [[0, 1], [0, 0]], "B": B, "Q": 1, "b": 7, "Cy": [1, 0]}
    )
    assert main(["design", path, "--state-feedback"]) == 0
    err = capsys.readouterr().err
    assert "ignoring Q, b, Cy" in err and "dt = 1" in err and "--sample" in err
    assert main(["design", path, "--state-feedback", "--sample", "0.5", "--json"]) == 0
    held = spajax.Plant([[1, 0.5], [0, 1]], [0.125, 0.5], [[0.5, 0.125], [0, 0.5]])
    assert_allclose(
        json.loads(capsys.readouterr().out)["cost"], peers.cost(peers.riccati(held)), 1e-10
    )


def test_a_workspace_gets_its_lqr_gain(tmp_path, capsys):
    workspace = {"A": A, "B": B, "C": [1, 0], "D": 0, "Q": np.diag([9, 1]), "R": 0.1, "Ts": 0.1}
    path, saved = write(tmp_path / "plant.mat", workspace), tmp_path / "design.npz"
    assert main(["design", path, "-o", str(saved)]) == 0
    assert_allclose(spajax.load(saved).controller.D, -control.dlqr(A, B, workspace["Q"], 0.1)[0])
    out, err = capsys.readouterr()
    assert all(line.startswith("spajax: note: ") for line in err.splitlines())
    assert out.endswith(f"{spajax.stability_margins(spajax.load(saved))}\n")


@pytest.mark.slow
@pytest.mark.sweep
def test_an_order_and_a_pid(tmp_path, capsys):
    path = write(tmp_path / "plant.npz", {"A": A, "B": B, "Cy": [1, 0], "Dyw": [0.1, 0], "dt": 1})
    assert main(["design", path, "--order", "1", "--certify", "-o", str(tmp_path / "k.npz")]) == 0
    out, design = capsys.readouterr().out, spajax.load(tmp_path / "k.npz")
    assert design.controller.order == 1 and "local search" in out and "global bound" in out
    assert main(["design", path, "--pid", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    loop = peers.closed(design.plant, spajax.PID(**result["pid"], dt=1)())
    assert_allclose(result["cost"], peers.cost(loop), 1e-8)


def test_margins_in_json(tmp_path, capsys):
    """The loop's gain is below 1 at every frequency."""
    path = write(tmp_path / "plant.npz", {"A": 0.5, "B": 1, "dt": 1})
    assert main(["design", path, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    margins, gain = result["stability_margins"], -result["controller"]["D"][0][0]
    assert_allclose(margins["gain_margin"], 1.5 / gain)
    assert_allclose(margins["sensitivity_peak"], 1.5 / (1.5 - gain))
    assert margins["phase_margin"] == margins["delay_margin"] == "inf"


def test_output_feedback_is_lqg_with_unit_weights(tmp_path, capsys):
    path = write(tmp_path / "plant.mat", {"A": A, "B": B, "C": [1, 0], "D": 0, "Ts": 0.1})
    assert main(["design", path, "--output-feedback", "--json"]) == 0
    out, err = capsys.readouterr()
    # The cost of control, and that of the filtered state's error, which the gain multiplies.
    K, X, _ = control.dlqr(A, B, np.eye(2), 1)
    P = control.dlqe(A, np.eye(2), [[1, 0]], np.eye(2), 1)[1]
    error = P - np.outer(P[0], P[0]) / (P[0, 0] + 1)
    expected = np.trace(X) + (1 + X[1, 1]) * (K @ error @ K.T).item()
    assert_allclose(json.loads(out)["cost"] ** 2, expected, 1e-9)
    assert err == ""


@pytest.mark.slow
def test_from_a_continuous_file_to_c(tmp_path, capsys):
    path, saved = write(tmp_path / "plant.mat", {"A": A, "B": B}), str(tmp_path / "design.npz")
    assert main(["design", path, "--sample", "0", "--json", "-o", saved]) == 0
    result, gain = json.loads(capsys.readouterr().out), control.lqr(A, B, np.eye(2), 1)[0]
    assert_allclose(result["controller"]["D"], -gain)
    assert result["controller"]["dt"] == 0 and result["warnings"] == []
    phase = control.margin(control.ss(A, B, gain, 0))[1]
    assert_allclose(result["stability_margins"]["phase_margin"], phase)

    mat, header = str(tmp_path / "controller.mat"), tmp_path / "controller.h"
    assert main(["export", saved, "-o", mat]) == 0 and scipy.io.loadmat(mat)["Ts"] == 0
    assert main(["export", saved, "-o", str(header)]) == 1
    assert "--sample DT" in capsys.readouterr().err
    assert main(["export", saved, "-o", str(header), "--sample", "0.01"]) == 0
    assert "CONTROLLER_DT 0.01" in header.read_text() and "phase" in capsys.readouterr().out


@pytest.mark.slow
def test_a_continuous_spiral_follows_the_unit_of_time(tmp_path, capsys):
    def designed(unit):
        chain = {"A": unit * np.eye(2, k=1), "B": unit * np.array(B), "Bw": unit * np.eye(2)}
        path = write(tmp_path / "plant.mat", chain | {"Ts": 0})
        assert main(["design", path, "--poles", "4", "--json"]) == 0
        result = json.loads(capsys.readouterr().out)
        return np.array(result["poles"]) / unit, result["cost"] / unit**0.5

    (poles, cost), others = designed(1), (designed(1e-6), designed(1e6))
    optimum = np.trace(control.lqr(np.eye(2, k=1), B, np.eye(2), 1)[1]) ** 0.5
    assert (poles[:, 0] < 0).all() and optimum <= cost < 1.5 * optimum
    for other_poles, other_cost in others:
        assert_allclose(other_poles, poles, 1e-6)
        assert_allclose(other_cost, cost, 1e-6)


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
        ("two.mat", {"P": {"A": A, "B": B}, "G": {"A": np.eye(2), "B": B}}, "each of P, G"),
        ("times.mat", {"A": A, "B": B, "dt": 1, "Ts": 2}, "several sample times"),
        ("delayed.mat", {"A": A, "B": B, "Ts": 0, "InputDelay": 1}, "--sample"),
        ("large.mat", {"A": scipy.sparse.eye_array(20_000).tocsc(), "B": 1}, "past the limit"),
        ("huge.npz", claims_to_be_huge(), "past the size limit"),
        ("pickle.npz", {"A": np.array([None]), "B": 1}, "pickled"),
        ("twice.json", b'{"A": 1, "A": 2, "B": 1}', "'A' is given twice"),
        ("rivals.json", b'{"A": 1, "B": 1, "bW": 1, "BW": 2}', "bW and BW"),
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
    [
        ["--state-feedback", "--output-feedback"],
        ["--radius", "1", "--output-feedback"],
        ["--poles", "x"],
        ["--h2"],
        ["--pid", "--sample", "0"],
        ["--order", "-1"],
        ["--order", "1", "--pid"],
        ["--order", "1", "--poles", "2"],
        ["--order", "1", "--radius", "1"],
        ["--sample=-1"],
        ["--radius", "1", "--sample", "0"],
        ["-o", "out.txt"],
        ["-o", "none/out.npz"],
        ["-o", "plant.npz"],
    ],
)
def test_bad_flags_get_one_line(flags, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["design", write(tmp_path / "plant.npz", {"A": A, "B": B}), *flags]) != 0
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.each_jax
def test_from_plant_file_to_controller(tmp_path):
    plant, saved = (
        write(tmp_path / "plant.json", json.dumps({"A": A, "B": B, "dt": 0.1}).encode()),
        str(tmp_path / "design.npz"),
    )
    flags = ["--poles=0.2+0.1j,0.2-0.1j", "--output", saved, "--plot", str(tmp_path / "design.png")]
    done = run_python("-m", "spajax", "design", plant, *flags, as_a_user=True)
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


@pytest.mark.parametrize("flag, name", [("--output", "old.npz"), ("--plot", "old.png")])
def test_a_read_only_output_is_refused_before_the_design(flag, name, tmp_path, capsys):
    (tmp_path / name).touch(0o444)
    assert main(["design", str(tmp_path / "absent.mat"), flag, str(tmp_path / name)]) == 1
    assert f"{name} is read-only" in capsys.readouterr().err


@pytest.mark.parametrize("handler", [signal.default_int_handler, signal.SIG_IGN, print])
def test_the_command_borrows_only_pythons_own_handler(handler, monkeypatch):
    during, before = [], signal.signal(signal.SIGINT, handler)
    monkeypatch.setattr(_cli, "_design", lambda _: during.append(signal.getsignal(signal.SIGINT)))
    try:
        assert main(["design", "plant.mat", "--no-cache"]) == 0
    finally:
        assert signal.signal(signal.SIGINT, before) is handler
    assert during == [_interrupts._AT_ONCE if handler is signal.default_int_handler else handler]


@pytest.mark.parametrize(
    "line, argv, expected",
    [
        ("python -u -m spajax design x", "-m design x", True),
        ("python -mspajax", "-m", True),
        ("python bin/spajax design", "bin/spajax design", True),
        ("python -m study spajax", "-m spajax", False),
        ("python spajax/study.py", "spajax/study.py", False),
        ("python -c pass", "-c", False),
        ("", "", False),
    ],
)
def test_only_the_command_takes_ctrl_c_on_import(line, argv, expected, monkeypatch):
    monkeypatch.setattr(sys, "orig_argv", line.split())
    monkeypatch.setattr(sys, "argv", argv.split())
    assert _interrupts._is_the_command() == expected


def interrupted(arguments, is_ready, **environment):
    """The exit status and standard error, after Ctrl-C."""
    # A test run in the background would pass on that it ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(
        [sys.executable, *arguments],
        stderr=subprocess.PIPE,
        cwd=ROOT,
        env=os.environ | environment,
    )
    signal.signal(signal.SIGINT, before)
    with process:
        try:
            deadline = time.monotonic() + 120
            while not is_ready():
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.01)
            process.send_signal(signal.SIGINT)
            err = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    return process.returncode, err


@pytest.mark.each_jax
def test_ctrl_c_while_jax_loads(tmp_path):
    """This JAX never returns from its native code, as a long compilation would not."""
    ready = tmp_path / "ready"
    (tmp_path / "jax.py").write_text(f"open({str(ready)!r}, 'w'); sum(range(10**15))")
    ended = interrupted(["-m", "spajax", "--version"], ready.exists, PYTHONPATH=str(tmp_path))
    assert ended == (-signal.SIGINT, b"")


SLOW_WRITE = """
import signal, sys, threading, time
import jax, numpy, spajax
from spajax._cli import main
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
spajax._cli._design_plant = lambda _: spajax.load("tests/data/v1_tracking.npz")
def write(file, **arrays):
    # JAX writes the entries of its cache in place, so Ctrl-C could leave half of one.
    print(jax.config.jax_compilation_cache_dir or "", end="", file=sys.stderr, flush=True)
    threading.Thread(target=time.sleep, args=[600]).start()
    file.write(b"half")
    open(sys.argv[-1].replace("out/design.npz", "ready"), "w")
    time.sleep(600)
numpy.savez_compressed = write
sys.exit(main(sys.argv[1:]))
"""


def test_ctrl_c_while_writing_leaves_the_old_file_and_waits_for_no_thread(tmp_path):
    old = tmp_path / "out" / "design.npz"
    old.parent.mkdir()
    old.write_text("old")
    arguments = ["-c", SLOW_WRITE, "design", "plant.mat", "-o", str(old)]
    assert interrupted(arguments, (tmp_path / "ready").exists) == (-signal.SIGINT, b"")
    assert [path.read_text() for path in old.parent.iterdir()] == ["old"]
