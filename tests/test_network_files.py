import json

import jax
import numpy as np
import pytest
import scipy.sparse
from network_support import GRID, POLES, REACH, achieved_squares, grid_design, least_squares
from numpy.testing import assert_allclose, assert_array_equal
from support import ROOT, write

import spajax
from spajax._cli import main
from spajax._files.networks import read_network

FLAGS = ["--radius", "1", "--speed", "1", "--no-cache"]


def failed_design():
    network = jax.tree.map(lambda leaf: leaf.at[0].set(np.nan), GRID.network())
    return spajax.design_local(network, **REACH._asdict(), throw=False)


@pytest.mark.parametrize("make", [grid_design, lambda: grid_design(POLES), failed_design])
def test_round_trip(make, tmp_path):
    design = make()
    spajax.save(design, tmp_path / "design.npz")
    loaded = spajax.load(tmp_path / "design.npz")
    assert str(loaded) == str(design)
    jax.tree.map(assert_array_equal, loaded, design)


@pytest.mark.parametrize("name", ["optimum", "learned"])
def test_released_files_open_whole(name, tmp_path):
    path = ROOT / "tests" / "data" / f"v2_local_{name}.npz"
    design = spajax.load(path)
    assert_allclose(design.node_costs**2, achieved_squares(GRID, design), 1e-9)
    spajax.save(design, tmp_path / "again.npz")
    with np.load(path) as old, np.load(tmp_path / "again.npz") as new:
        for key in set(old) - {"written_by"}:
            (assert_array_equal if old[key].dtype.kind == "U" else assert_allclose)(
                new[key], old[key]
            )


def test_edited_files_are_refused(tmp_path):
    path = tmp_path / "design.npz"
    spajax.save(grid_design(), path)
    with np.load(path) as file:
        arrays = dict(file)
    for changes in (
        {"A_data": 1.01 * arrays["A_data"]},
        {"A_row": arrays["A_row"] + 1},
        {"Q": arrays["Q"][1:]},
        {"radius": 2},
        {"groups": 0},
        {"group0_taps": 0 * arrays["group0_taps"]},
        {"group0_readout": arrays["group0_readout"][1:]},
    ):
        np.savez(path, **arrays | changes)
        with pytest.raises(ValueError, match="damaged or was edited"):
            spajax.load(path)


def parts(kind, *names):
    pairs = (("A", GRID.A.asformat(kind)), ("B", GRID.B.asformat(kind)))
    return {f"{matrix}_{name}": getattr(value, name) for matrix, value in pairs for name in names}


PLAIN = {"A": GRID.A, "B": GRID.B, "dt": 0.2}
REST, COMPRESSED = {"nodes": GRID.nodes, "dt": 0.2}, ("data", "indices", "indptr", "shape")
NETWORK_FILES = {
    "sparse.mat": PLAIN | REST,
    "struct.mat": {"grid": PLAIN | {"nodes": GRID.nodes[:, None] + 1.0}},
    "weights.mat": PLAIN | REST | {"Q": scipy.sparse.eye_array(18), "R": np.eye(9), "noise": 1},
    "csc.npz": parts("csc", *COMPRESSED, "format") | REST,
    "coo.npz": parts("coo", "data", "row", "col", "shape") | REST,
    "dense.npz": {"a": GRID.A.toarray(), "b": GRID.B.toarray(), "Q": np.ones(18)} | REST,
}


@pytest.mark.parametrize("name", NETWORK_FILES)
def test_networks_as_people_save_them(name, tmp_path, capsys):
    assert main(["design", write(tmp_path / name, NETWORK_FILES[name]), *FLAGS, "--json"]) == 0
    out, err = capsys.readouterr()
    assert_allclose(json.loads(out)["cost"] ** 2, least_squares(GRID, REACH).sum())
    assert "taking a as A, b as B" in err if name == "dense.npz" else err == ""


MASSES = scipy.sparse.diags_array(2.0 ** np.arange(18))
SAMPLED = {"Ad": GRID.A, "Bd": GRID.B, "dt": 0.2}


@pytest.mark.parametrize(
    "content",
    [
        SAMPLED,
        parts("coo", "data", "row", "col", "shape") | {"dt": 0.2, "ts": 4, "b": 1},
        SAMPLED | {"A": -GRID.A, "B": 5 * GRID.B},
        PLAIN | {"E": MASSES, "A": MASSES @ GRID.A, "B": MASSES @ GRID.B},
        PLAIN | {"E": 2e11, "r": 3, "ts": 4, "InputDelay": 0, "Bw": np.eye(18)},
        {"grid": {"A": GRID.A}, "Bu": GRID.B, "Ts": np.float32(0.2)},
    ],
)
def test_what_defines_the_network_is_used(content, tmp_path):
    write(tmp_path / "grid.mat", content | {"cost": {"Q": 2, "R": 3}})
    network = read_network(tmp_path / "grid.mat", [].append)
    jax.tree.map(assert_array_equal, network, spajax.Network(GRID.A, GRID.B, 2, 3, dt=0.2))


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "dia", "bsr"])
def test_one_matrix_is_a_and_b_side_by_side(kind, tmp_path):
    path, notes = tmp_path / "network.npz", []
    write(path, scipy.sparse.hstack([GRID.A, GRID.B]).asformat(kind))
    network = read_network(path, notes.append)
    jax.tree.map(assert_array_equal, network, spajax.Network(GRID.A, GRID.B))
    assert "[A B]" in notes[0] and "dt = 1" in notes[1]


def test_from_network_file_to_saved_design(tmp_path, capsys):
    source = write(tmp_path / "grid.npz", parts("csr", *COMPRESSED) | REST | {"C": 1})
    saved, plot = str(tmp_path / "design.npz"), tmp_path / "design.png"
    poles = "--poles=" + ",".join(str(pole).strip("()") for pole in POLES)
    assert main(["design", source, *FLAGS, poles, "-o", saved, "--plot", str(plot)]) == 0
    out, err = capsys.readouterr()
    assert "9 nodes" in out and 'taken as "csr"' in err and "ignoring C" in err
    assert_allclose(spajax.load(saved).cost, grid_design(POLES).cost)
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert main(["export", saved, "-o", str(tmp_path / "controller.h")]) == 1
    assert ".node(k)" in capsys.readouterr().err


@pytest.mark.parametrize(
    "name, content, flags, message",
    [
        ("pickled.npz", PLAIN, FLAGS, "scipy.sparse.save_npz"),
        ("alone.npz", GRID.A, FLAGS, "B is missing"),
        ("part.npz", parts("coo", "data", "row", "shape"), FLAGS, "found no 'col'"),
        ("rows.npz", parts("csc", *COMPRESSED) | {"A_format": "csc"}, FLAGS, "B_format"),
        ("wild.npz", parts("csr", *COMPRESSED, "format") | {"A_shape": (18, 3)}, FLAGS, "damaged"),
        ("full.mat", PLAIN | {"Q": np.ones((18, 18))}, FLAGS, "Q is not diagonal"),
        ("text.mat", PLAIN | {"nodes": "north"}, FLAGS, "nodes holds text"),
        ("continuous.mat", PLAIN | {"dt": 0}, FLAGS, "continuous"),
        ("fast.mat", {"A": -9 * GRID.A, "B": GRID.B}, FLAGS, "looks continuous"),
        ("large.mat", dict.fromkeys("AB", -2 * scipy.sparse.eye_array(3000)), FLAGS, "mean of -2"),
        ("late.mat", PLAIN | {"InputDelay": 1}, FLAGS, "InputDelay is not zero"),
        ("mass.mat", PLAIN | {"E": GRID.A}, FLAGS, "E is not diagonal"),
        ("algebraic.mat", PLAIN | {"E": np.diag(np.arange(18))}, FLAGS, "E is singular"),
        ("both.mat", PLAIN | SAMPLED | {"E": MASSES}, FLAGS, "E goes with the continuous A"),
        ("noise.mat", PLAIN | {"Bw": GRID.B}, FLAGS, "Give noise in its place"),
        ("slow.mat", PLAIN | REST, [*FLAGS, "--input-radius", "1"], "of 9 nodes"),
        ("peak.mat", PLAIN, [*FLAGS, "--hinf", "1"], "H2 norm alone"),
        ("held.mat", PLAIN, [*FLAGS, "--sample", "1"], "--sample does not go"),
        ("central.mat", PLAIN, ["--speed", "1"], "Give --radius too"),
    ],
    ids=lambda value: value if isinstance(value, str) and value[-4:] in (".mat", ".npz") else "",
)
def test_bad_files_and_flags(name, content, flags, message, tmp_path, capsys):
    assert main(["design", write(tmp_path / name, content), *flags]) != 0
    out, err = capsys.readouterr()
    assert out == "" and message in err.splitlines()[-1]


def test_plots_draw_the_designs():
    design = grid_design()
    response, drawn = design.response(4, 12), spajax.plot_spacetime(design, node=4, steps=12)
    sizes = np.linalg.norm(np.concatenate([response.x, response.u], axis=1), axis=2)
    assert_allclose(drawn.images[0].get_array().filled(0), sizes.T)
    ax = spajax.plot_radius([design, failed_design(), grid_design(POLES)], optimum=8)
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert_allclose(lines["speed 1"], [design.cost, np.inf])
    assert_allclose(lines["speed 1, 6 poles"], grid_design(POLES).cost)
    assert "failed" in lines and lines["central optimum"][0] == 8
