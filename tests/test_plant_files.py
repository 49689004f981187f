import json
import re
import warnings

import control
import jax
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support import write

import spajax
from experiments import peers

A, B, C = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]]), np.array([[1.0, 0]])
FLOW, DRIVE = np.array([[0, 1.0], [0, 0]]), np.array([[0], [1.0]])
PLANT, CONTINUOUS = {"A": A, "B": B, "Ts": 0.1}, {"A": FLOW, "B": DRIVE}
BOTH = CONTINUOUS | {"Ad": A, "Bd": B, "Ts": 0.1}
E, Q, W = np.array([[2.0, 1], [0, 4]]), np.array([[9.0, 1], [1, 4]]), np.array([[1.0, 2], [3, 5]])
Z, Y = {"C": np.eye(3, 2), "D": 2 * np.eye(3, 1, -2)}, {"Cy": C, "Dyw": [[0, 0.1]]}
FULL = {"Bw": W, "Dzw": 0.5 * np.eye(3, 2), "Dyu": [[0.3]], **Z, **Y}
BLOCKS = {"B1": W, "C1": Z["C"], "D11": FULL["Dzw"], "D12": Z["D"], "D21": Y["Dyw"], "Ts": 0.1}
PARTITIONED = BLOCKS | {"A": A, "B2": B, "C2": C, "D22": 0.3}
NOISY = {"Bw": np.eye(2, 3), "Cy": C, "Dyw": [[0, 0, 1]]}
HELD = np.array([[0.1, 0.005], [0, 0.1]])
SAMPLE, UNSAMPLED, SENSE = {"sample": 0.1}, {"sample": 0}, {"output_feedback": True}
FLOWING, FAST = CONTINUOUS | {"dt": 0}, np.diag([-2.0, -3])
PACKED = np.array([[0, 1, 0, 2], [0, 0, 1, 0], [1, 0, 0, 0], [0, 0, 0, -np.inf]])


@pytest.fixture
def read(tmp_path):
    """The plant, and all that was said of it."""

    def read(content, name="plant.mat", **options):
        with warnings.catch_warnings(record=True, action="always") as said:
            plant = spajax.read_plant(write(tmp_path / name, content), **options)
        return plant, "\n".join(str(w.message).partition(": ")[2] for w in said)

    return read


def assert_is(plant, **parts):
    expected = spajax.Plant(**{"A": A, "B": B, "dt": 0.1} | parts)
    assert jax.tree.structure(plant) == jax.tree.structure(expected)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-14, strict=True), plant, expected)


def weights_of(plant):
    root = np.hstack([plant.C, plant.D])
    return root.T @ root


def cases(table):
    """Rows of a file's variables, then what is expected, then any options."""
    rows = [row if len(row) == 4 else (*row, {}) for row in table.values()]
    return pytest.mark.parametrize("variables, parts, words, options", rows, ids=list(table))


JSON = json.dumps({"A": A.tolist(), "B": B.tolist(), "dt": 0.1})
TOML = f"# Fluß\nA = {A.tolist()}\nB = {B.tolist()}\ndt = 0.1\n"
FORMS = {
    "plain.json": JSON.encode(),
    "bom.json": JSON.encode("utf-8-sig"),
    "utf16.JSON": JSON.encode("utf-16"),
    "utf16be.json": JSON.encode("utf-16-be"),
    "null.json": JSON.replace("{", '{"C": null, "E": [], "Ts": "",').encode(),
    "nested.json": json.dumps({"plant": {"A": A.tolist(), "B": [0.005, 0.1]}, "dt": 0.1}).encode(),
    "windows.toml": TOML.replace("\n", "\r\n").encode("cp1252"),
    "table.toml": f"[plant]\n{TOML}".encode("utf-16"),
    "row.mat": PLANT | {"B": B.T, "C": np.zeros((0, 0)), "E": np.zeros((0, 0))},
    "sparse.mat": PLANT | {"A": scipy.sparse.csc_array(A), "dt": 0.1},
    "struct.mat": {"sys": PLANT},
    "single.mat": PLANT | {"Ts": np.float32(0.1)},
    "singles.npz": PLANT | {"Ts": np.float32(0.1), "dt": 0.1},
    "widened.npz": PLANT | {"dt": float(np.float32(0.1))},
    "plain.npz": PLANT | {"B": B.ravel()},
}


@pytest.mark.parametrize("name", FORMS)
def test_plants_as_people_save_them(name, read):
    plant, said = read(FORMS[name], name)
    assert_is(plant)
    assert said == ""


K, P, POLES = control.dlqr(A, B, Q, 0.5)


@cases(
    {
        "after c2d": (BOTH, {}, "Ad and Bd are the plant"),
        "Ad alone": ({"Ad": A, "Bd": B, "Bw": W, "Ts": 0.1}, {"Bw": W}, ""),
        "A_d": (CONTINUOUS | {"A_d": A, "B_d": B, "T_s": 0.1}, {}, "A_d as Ad"),
        "Ad untimed": (CONTINUOUS | {"Ad": A, "Bd": B}, {"dt": 1}, "Add Ts"),
        "Cd, Dd, Bwd": (
            BOTH | {"C": C, "D": 1, "Bw": DRIVE, "Cd": Z["C"], "Dd": Z["D"], "Bwd": W},
            Z | {"Bw": W},
            "ignoring A, B, C, D, Bw",
        ),
        "Ad with continuous Bw": (BOTH | {"Bw": W}, {"Bw": HELD @ W}, "Bw is taken as continuous"),
        "Ad with continuous E": (BOTH | {"E": E, "A": E @ FLOW, "B": E @ DRIVE}, {}, "Ad and Bd"),
        "Ad with its own sample": (BOTH | {"Ts": np.float32(0.1)}, {}, "Ad and Bd", SAMPLE),
        "Ad sampled anew": (CONTINUOUS | {"Ad": W, "Bd": B}, {"Bw": HELD}, "ignoring Ad", SAMPLE),
        "Ac": (PLANT | {"Ac": FLOW, "Bc": DRIVE}, {}, "ignoring Ac, Bc"),
        "Ad with Ac and E": (
            {"E": E, "Ac": E @ FLOW, "Bc": E @ DRIVE, "Ad": A, "Bd": B, "Ts": 0.1},
            {},
            "Ad and Bd",
        ),
        "E": (PLANT | {"E": E, "A": E @ A, "B": E @ B, "Bw": E @ W}, {"Bw": W}, ""),
        "E sampled": ({"E": E, "A": E @ FLOW, "B": E @ DRIVE}, {"Bw": HELD}, "", SAMPLE),
        "E in units": (
            PLANT | {"E": np.diag([1e-12, 1]), "A": A * [[1e-12], [1]], "B": B * [[1e-12], [1]]},
            {},
            "",
        ),
        "E of one state": ({"E": 4, "A": 2, "B": 1, "dt": 0.1}, {"A": 0.5, "B": 0.25}, ""),
        "e": ({"e": E, "a": E @ A, "b": E @ B, "ts": 0.1}, {}, "e as E"),
        "Young's modulus": (PLANT | {"E": 2e11}, {}, "ignoring E"),
        "eigenvalues": (PLANT | {"K": K, "E": [0.9, 0.8]}, {}, "ignoring K, E"),
        "error signal": (PLANT | {"e": np.ones(3000), "r": np.ones(3000)}, {}, "ignoring e, r"),
        "hinfsyn": (PARTITIONED, FULL, ""),
        "stacked": (
            PARTITIONED
            | {"B": np.hstack([W, B]), "C": np.vstack([Z["C"], C])}
            | {"D": np.block([[FULL["Dzw"], Z["D"]], [np.array([[0, 0.1, 0.3]])]])},
            FULL,
            "",
        ),
        "COMPleib": (
            BLOCKS | CONTINUOUS | {"C": C, "nx": 2, "nu": 1, "Ts": 0},
            FULL | {"Bw": HELD @ W, "Dyu": 0},
            "C is the measurement",
            SAMPLE,
        ),
        "no sensors": (
            PARTITIONED,
            Z | {"Bw": W, "Dzw": FULL["Dzw"]},
            "ignoring D21, C2, D22",
            {"state_feedback": True},
        ),
        "Bu, Cz, Dz": ({"A": A, "Bu": B, "Cz": Z["C"], "Dz": Z["D"], "dt": 0.1}, Z, ""),
        "Cz and C": (
            PLANT | {"Cz": Z["C"], "Dzu": Z["D"], "C": C, "D": 0.3},
            Z | {"Cy": C, "Dyu": 0.3},
            "C is the measurement",
        ),
        "names that agree": (PLANT | Z | Y | {"B2": B.T, "Bu": B, "C2": C}, Z | Y, ""),
        "stray numbers": (PLANT | {"c": 0.3, "d": 2, "ts": 4, "q": 1, "r": 2}, {}, "c, d, ts, q"),
        "friction": ({"A": A, "Bu": B, "b": 0.3, "dt": 0.1, "ts": 4}, {}, "ignoring b, ts"),
        "a settling time": ({"A": A, "B": B, "ts": 4}, {"dt": 1}, "ignoring ts"),
        "a circuit": (PLANT | {"C1": 1, "C2": 2, "R": 3, "Cd": 4, "D": 5}, {}, "C1, C2, R, Cd, D"),
        "lower case": ({"a": A, "b": B, "c": Z["C"], "d": Z["D"], "ts": 0.1}, Z, "ts as Ts"),
        "upper case": ({"A": A, "B": B, "BW": W, "TS": 0.1}, {"Bw": W}, "TS as Ts, BW as Bw"),
        "C as the cost": (PLANT | Z, Z, "measurement, use --output-feedback"),
        "free input": (PLANT | {"C": C, "D": 0}, {"C": C}, "an input costs nothing"),
        "C as the measurement": (PLANT | {"C": C, "D": 2}, NOISY | {"Dyu": 2}, "", SENSE),
        "own noise": (PLANT | {"C": C, "Dyw": Y["Dyw"]}, Y, "", SENSE),
        "own sensors": (PLANT | Z | {"Cy": C}, Z | NOISY, "", SENSE),
        "B beside a struct": ({"sys": {"A": A, "Ts": 0.1}, "B": B, "m": 2}, {}, "ignoring m"),
        "bw beside a struct": (
            {"sys": {"a": A, "b": B, "ts": 0.1}, "bw": W, "m": 2},
            {"Bw": W},
            "bw as Bw",
        ),
        "two structs": (
            {"p": PLANT, "noise": {"w": {"Bw": W}}},
            {"Bw": W},
            "taking noise.w.Bw as Bw",
        ),
        "a copy in a struct": (PLANT | {"sys": PLANT}, {}, "sys.A as A"),
        "numbers beside a struct": (
            {"sys": PLANT, "A": 3, "B": 1, "D": 2, "dt": 1},
            {},
            "B, D, dt",
        ),
        "parameters": (PLANT | {"p": {"a": 1, "R": 2, "m": 1, "dt": 1}}, {}, "p.a, p.R, p.m, p.dt"),
        "time among parameters": ({"A": A, "B": B, "p": {"m": 1, "Ts": 0.1}}, {}, "p.Ts as Ts"),
        "Ts of 0": (CONTINUOUS | {"Ts": 0, "InputDelay": 0}, FLOWING, ""),
        "said to be continuous": (CONTINUOUS, FLOWING, "", UNSAMPLED),
        "A in place of Ad": (BOTH, FLOWING, "ignoring Ad, Bd", UNSAMPLED),
        "Ts for later": (PLANT | {"A": FAST}, {"A": FAST, "dt": 0}, "", UNSAMPLED),
        "continuous sensors": (FLOWING | {"C": C}, FLOWING | NOISY, "", SENSE),
        "a prefix": (
            {"sysA": A, "sysB": B, "sysBw": W, "sysName": 1, "Ts": 0.1, "a": 3, "A0": 1, "B0": 2},
            {"Bw": W},
            "sysA as A, sysB as B, sysBw as Bw\nignoring sysName, a, A0, B0",
        ),
        "a lower prefix": ({"g_a": A, "g_b": B, "g_ts": 0.1}, {}, "g_ts as Ts, g_a as A"),
        "a suffix": (
            {"A_p": A, "B_p": B, "C_p": Z["C"], "D_p": Z["D"], "C": 1e-6, "dt": 0.1},
            Z,
            "C_p as C, D_p as D",
        ),
        "blocks with a prefix": ({f"P{k}": v for k, v in PARTITIONED.items()}, FULL, "PD21 as D21"),
        "plain names first": (PLANT | {"sysA": W, "sysB": B, "G": PACKED}, {}, "ignoring sysA"),
        "packed": ({"G": PACKED}, FLOWING | NOISY, "so G is taken as continuous", SENSE),
        "packed and sampled": ({"G": PACKED}, {"Bw": HELD, "C": C}, "mu-tools", SAMPLE),
        "packed with Ts": ({"G": PACKED, "Ts": 0.1}, CONTINUOUS | {"C": C}, "mu-tools"),
        "no delay": (
            PLANT | dict.fromkeys(["InputDelay", "OutputDelay", "InternalDelay"], 0),
            {},
            "",
        ),
    }
)
def test_what_defines_the_plant_is_used(variables, parts, words, options, read):
    plant, said = read(variables, **options)
    assert_is(plant, **parts)
    assert words in said if words else said == ""


def test_an_npz_loads_every_name(read):
    assert_is(read(PARTITIONED | {"log": np.array([None])}, "plant.npz")[0], **FULL)
    assert_is(read(BOTH | {"B_w": W}, "plant.npz")[0], Bw=HELD @ W)
    assert_is(read({"Ap": A, "Bp": B, "dt": 0.1}, "plant.npz")[0])
    assert_is(read({"G": PACKED}, "plant.npz")[0], **FLOWING, C=C)


CROSS = np.array([[0.2], [0.1]])


@cases(
    {
        "matrices": (PLANT | {"Q": Q, "R": 0.5}, (Q, 0 * B), ""),
        "a number": (PLANT | {"Q": 3, "R": 0.5}, (3 * np.eye(2), 0 * B), ""),
        "q and r": (PLANT | {"cost": {"q": 3, "r": 0.5}}, (3 * np.eye(2), 0 * B), "cost.r as R"),
        "a diagonal": (PLANT | {"Q": [3, 0], "R": 0.5}, (np.diag([3, 0]), 0 * B), ""),
        "N": (PLANT | {"Q": Q, "R": 0.5, "N": CROSS}, (Q, CROSS), "N is the cost's cross term"),
        "S": (PLANT | {"Q": Q, "R": 0.5, "S": CROSS.T}, (Q, CROSS), "S is the cost's cross term"),
        "after dlqr": (
            PLANT | {"Q": Q, "R": 0.5, "K": K, "S": P, "e": POLES, "N": 20},
            (Q, 0 * B),
            "ignoring K, S, e, N",
        ),
        "with C": (PLANT | {"C": C, "D": 0, "Q": Q, "R": 0.5}, (Q, 0 * B), "the measurement C"),
        "sampled": (CONTINUOUS | {"Q": Q, "R": 0.5}, (Q, 0 * B), "weigh each sample", SAMPLE),
    }
)
def test_lqr_weights(variables, parts, words, options, read):
    plant, said = read(variables, **options)
    Q, S = parts
    assert_allclose(weights_of(plant), np.block([[Q, S], [S.T, 0.5]]), atol=1e-11)
    assert plant.Cy is None and (words in said if words else said == "")


def test_weights_in_a_table_with_output_feedback(read):
    text = f"[plant]\n{TOML}C = [1, 0]\n[cost]\nQ = [3, 2]\nR = 0.5\n"
    plant, said = read(text.encode(), "plant.toml", output_feedback=True)
    assert_allclose(weights_of(plant), np.diag([3, 2, 0.5]), atol=1e-11)
    assert_is(plant, C=plant.C, D=plant.D, **NOISY)
    assert said == "taking cost.Q as Q, cost.R as R"


def test_a_riccati_solution_is_no_cross_term(read):
    weighted = {"B": W, "Q": Q, "R": np.eye(2)}
    flows = [(FLOW, control.lqr, options) for options in (SAMPLE, UNSAMPLED)]
    for A_, solve, options in ((A, control.dlqr, {}), *flows):
        S = solve(A_, W, Q, np.eye(2))[1]
        plant, said = read(weighted | {"A": A_, "S": S}, **options)
        assert_allclose(weights_of(plant), scipy.linalg.block_diag(Q, np.eye(2)), atol=1e-11)
        assert "ignoring S" in said


@pytest.mark.parametrize(
    "cost, is_free",
    [
        ({"Cz": np.eye(2), "Dz": [[1, 2], [2, 4]]}, True),
        ({"Cz": np.eye(2), "Dz": np.diag([1, 1e-20])}, False),
        ({"Q": Q, "R": [1, 0]}, True),
    ],
)
def test_free_inputs_are_found_in_any_units(cost, is_free, read):
    assert ("costs nothing" in read(PLANT | {"B": W} | cost)[1]) == is_free


def taps(A, B, C, D, count=8):
    return np.array([D, *(C @ np.linalg.matrix_power(A, k) @ B for k in range(count - 1))])


def test_each_input_has_its_own_delay(read):
    D = np.array([[0.3, 0.7]])
    plant, said = read(PLANT | {"B": W, "Cy": C, "Dyu": D, "InputDelay": [3, 0]})
    expected = taps(A, W, C, D)
    expected[:, 0, 0] = [0, 0, 0, *expected[:-3, 0, 0]]
    assert_allclose(taps(*peers.arrays(plant, "A B Cy Dyu")), expected)
    assert_array_equal(plant.Bw, np.eye(5, 2))
    assert_array_equal(weights_of(plant), np.diag([1, 1, 0, 0, 0, 1, 1]))
    assert "3 states follow" in said


def test_a_delay_applies_to_the_cost_too(read):
    plant, _ = read(PLANT | {"Cz": C, "Dz": 2, "input_delay": 2})
    assert_allclose(taps(*peers.arrays(plant, "A B C D"))[2:], taps(A, B, C, [[2]])[:-2])


@pytest.mark.parametrize("delay, states", [(0.3, 3), (np.float32(0.3), 3), (0.23, 3), (0.04, 1)])
def test_a_continuous_delay_is_sampled_exactly(delay, states, read):
    plant, _ = read(CONTINUOUS | {"Cy": C, "InputDelay": delay}, sample=0.1)
    step = taps(*peers.arrays(plant, "A B Cy Dyu")).cumsum()
    assert_allclose(step, np.maximum(0.1 * np.arange(8) - delay, 0) ** 2 / 2, atol=1e-8)
    assert len(plant.A) == 2 + states


REFUSALS = {
    "Ad is given without Bd": PLANT | {"Ad": A},
    "name it Bw if it is the disturbance's": PLANT | {"Bd": B},
    "Bw goes with the continuous A": BOTH | {"Bw": W, "Bd": 0.1 * DRIVE},
    "E goes with the continuous A": BOTH | {"E": E},
    "it may count time or samples": BOTH | {"InputDelay": 2},
    "already discrete, with dt = 0.2": (BOTH | {"Ts": 0.2}, SAMPLE),
    "already discrete, with dt = 0.1": (PLANT, SAMPLE),
    "Ad is sampled already": ({"Ad": A, "Bd": B}, SAMPLE),
    "overflows": ({"A": 1e4 * np.eye(2), "B": B}, SAMPLE),
    "E is singular": PLANT | {"E": np.diag([1, 0])},
    "or nearly so": PLANT | {"E": [[1, 1], [1, 1 + 1e-13]]},
    "Name it Bw": PLANT | {"E": B},
    "E may be that of": {"A": 0.5, "B": 1, "E": 2e11, "m": 1},
    "Q is given without R": PLANT | {"Q": Q, "r": 1, "m": 2},
    "R is given without Q": PLANT | {"R": 0.1},
    "as an LQR weight": PLANT | {"Q": Q, "R": np.eye(3)},
    "indefinite": PLANT | {"Q": -Q, "R": 1},
    "Name it N": PLANT | {"B": W, "Q": Q, "R": 1, "S": 0.1 * np.eye(2)},
    "S and N could each be": PLANT | {"Q": Q, "R": 1, "S": CROSS, "N": B},
    "C1, and Q with R, each define the cost": PARTITIONED | {"Q": Q, "R": 1},
    "B and B2 could each be B": PARTITIONED | {"B": DRIVE},
    "Bw and B1 could each be Bw": PARTITIONED | {"Bw": E},
    "C is neither": PARTITIONED | {"C": W},
    "C2 has shape (3,)": PARTITIONED | {"C2": [1, 0, 0]},
    "D12 is given without": PLANT | {"D12": Z["D"]},
    "D21 is given without": PLANT | {"D21": 0.1},
    "no measurement for --output-feedback": (PLANT, SENSE),
    "exclude each other": (PLANT, SENSE | {"state_feedback": True}),
    "sample is -1": (CONTINUOUS, {"sample": -1}),
    "Drop --sample": (PLANT, UNSAMPLED),
    "Ad is sampled already. Give": ({"Ad": A, "Bd": B, "Ts": 0.1}, UNSAMPLED),
    "InputDelay is not zero. In continuous time": CONTINUOUS | {"Ts": 0, "InputDelay": 2},
    "a model in each of G, W, sysA": {"G": PACKED, "W": PACKED, "sysA": A, "sysB": B},
    "a model in each of A_p, A_k": {"A_p": A, "B_p": B, "A_k": W, "B_k": B},
    "sysB and B could each be B": {"sysA": A, "sysB": B, "B": DRIVE},
    "sysB has shape (3,)": {"sysA": A, "sysB": [1, 2, 3]},
    "holds G (4 by 4), note (text), p (a struct of 'm'), c (1 by 2 cells).": {
        "G": np.nan_to_num(PACKED),
        "note": "rig",
        "p": {"m": 1},
        "c": np.array([1, "a"], object),
    },
    "sys.B and B could each be B": {"sys": PLANT, "B": DRIVE},
    "dt and sys.Ts: there are several": {"sys": PLANT, "dt": 0.2},
    "A is missing. The file holds Ac (2 by 2), Bc (2 by 1)": {"Ac": A, "Bc": B},
    "Ts is -2": PLANT | {"Ts": -2},
    "must be whole": PLANT | {"InputDelay": 0.3},
    "may be negative": PLANT | {"InputDelay": -1},
    "one for each of 1": PLANT | {"InputDelay": [1, 2]},
    "past the limit": PLANT | {"InputDelay": 1e30},
    "OutputDelay is not zero": PLANT | {"OutputDelay": [0, 1]},
    "ioDelay is not zero": PLANT | {"ioDelay": 1},
    "InternalDelay is not zero": PLANT | {"InternalDelay": 1},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_be_used_is_refused(message, read):
    case = REFUSALS[message]
    variables, options = case if isinstance(case, tuple) else (case, {})
    with pytest.raises(ValueError, match=re.escape(message)):
        read(variables, **options)


@pytest.mark.parametrize("A", [[[1, 1], [0, 1]], 1.2, -1.2, 5, [[1, -2], [2, 1]]])
def test_with_no_sample_time_a_plausible_plant_is_discrete(A, read):
    text = json.dumps({"A": A, "B": np.ones(np.shape(A)).tolist(), "dt": None})
    plant, said = read(text.encode(), "plant.json")
    assert_is(plant, A=A, B=np.ones(np.shape(A)), dt=1)
    assert "dt = 1" in said and "--sample" in said


@pytest.mark.parametrize(
    "A, words",
    [
        ([[-1e4, 4e4], [-4e4, -1e4]], "at -1e+04+4e+04j"),
        ([[0, 1], [-6, -5]], "at -3, so it is taken as continuous"),
        ([[0, 1], [-400, 0]], "--sample DT (in Python, sample=DT)"),
        ([[0, 1], [20, 0]], "add dt = 1"),
    ],
)
def test_with_no_sample_time_a_fast_plant_is_continuous(A, words, read):
    plant, said = read({"A": A, "B": B, "Ts": []})
    assert_is(plant, A=A, dt=0)
    assert words in said


def test_a_stated_sample_time_overrides_the_look_of_a(read):
    fast = {"A": np.diag([-2, -3]), "B": B, "Ts": np.float32(0.1)}
    plant, said = read(fast)
    assert_is(plant, A=fast["A"])
    assert "looks continuous" in said
    plant, said = read(fast, sample=np.float32(0.1))
    assert_allclose(plant.A, np.diag(np.exp([-0.2, -0.3])))
    assert plant.dt == 0.1 and said == ""


def test_single_precision_keeps_the_sample_time(read):
    with jax.enable_x64(False):
        plant, _ = read(PLANT | {"Ts": 0.1234567891, "E": E, "A": E @ A})
    assert plant.dt == 0.1234567891 and plant.A.dtype == np.float32
    assert_array_equal(plant.A, A.astype(np.float32))


@pytest.mark.parametrize("version", [b"\x00\x02IM", b"\x02\x00MI"])
def test_the_version_bytes_tell_a_v7_3_file(version, read, tmp_path):
    with pytest.raises(ValueError, match=r"v7.3 .* save\('plant.mat', '-v7'\)"):
        read(b"MATLAB 7.0 MAT-file".ljust(124) + version + bytes(400))
    write(tmp_path / "plant.mat", PLANT)
    assert_is(read(b"MATLAB 7.3" + (tmp_path / "plant.mat").read_bytes()[10:])[0])


def test_the_advice_for_an_ss_object_keeps_its_meaning(read):
    system = scipy.io.matlab.MatlabObject(np.zeros((1, 1), [("x", object)]), "ss")
    with pytest.raises(ValueError, match="'InputDelay'.* measurement.*--output-feedback"):
        read({"sys": system, "a": 2, "parameters": {"m": 1}})
    assert_is(read({"sys": system, "sysA": A, "sysB": B, "Ts": 0.1})[0])


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("a.toml", "A = 1\nB\xa0= 1".encode(), "line 2 has a no-break space (U+00A0)"),
        ("b.toml", "# a\xa0b\nA = [1,\xa02]".encode("cp1252"), "line 2 has a no-break space"),
        ("c.toml", "A = 1\u202f000".encode(), "line 1 has a narrow no-break space"),
        ("d.toml", "A = \u22121".encode(), "minus sign (U+2212)"),
        ("e.json", '{"A": 1,\n\xa0"B": 1}'.encode(), "line 2 has a no-break space"),
        ("f.json", '{"A":\u200b 1}'.encode(), "zero width space"),
        ("h.toml", b"```toml\nA = 1\n```", "line 1 is a Markdown fence"),
        ("i.json", b'{\n// plant\n"A": 1}', "line 2 has a comment"),
        ("j.json", b'{"A": [1, 2,]}', "ends a list with a comma"),
        ("k.json", '{"name": "表示"}'.encode("cp932"), "save the file as UTF-8"),
        ("g.toml", "A = [1 2] # a\xa0b".encode(), "Write matrices as in"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_in_text_are_named(name, content, message, read):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(content, name)
