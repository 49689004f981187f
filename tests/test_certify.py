import dataclasses
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    POLES,
    assert_fit_for_a_gpu,
    measured,
    random_plant,
    random_target,
    sensed_plant,
    write,
)

import spajax
from experiments import peers
from experiments.fir import impulse_response
from spajax._analysis import certificate
from spajax._bounds.compression import compress
from spajax._bounds.relaxation import relax
from spajax._cli import main
from spajax._design import result
from spajax._poles.sections import delay, sections_of
from spajax._riccati.level_search import Weights
from spajax._riccati.synthesis import synthesize

WEIGHT = spajax.StateSpace(0.9, 1, 0.3, 0.5)


def gap(design, cost):
    return 1 - float(design.global_lower_bound) / cost


def problem_for(plant):
    weights = Weights(np.float64(1), np.float64(1))
    return certificate.global_problem(plant, weights, synthesize(plant, weights, np.float64(1e-4)))[
        0
    ]


def random_sections(rng):
    upper = rng.uniform(0, 0.999, 3) * np.exp(1j * rng.uniform(0, np.pi, 3))
    return sections_of(np.concatenate([upper, upper.conj(), rng.uniform(-0.999, 0.999, 2)]))


@pytest.fixture(scope="module")
def automatic():
    return spajax.design(random_plant(1, 1.3), hinf=1)


@pytest.mark.parametrize("make", [random_plant, pytest.param(sensed_plant, marks=pytest.mark.slow)])
def test_the_matrix_is_the_series_in_F_of_a_loop_with_that_h2_norm(make):
    rng, form = np.random.default_rng(0), problem_for(make(0, 1.3)).form
    sections = random_sections(rng)
    F, bank = np.asarray((delay() + sections).system().A), sections.system()
    Q = rng.normal(size=(9, 2, len(form.right.D)))
    # The poles are slow, so the impulse responses are long.
    nominal, left, right = (np.asarray(impulse_response(own, 600)) for own in form[:3])
    functions = np.asarray(impulse_response(bank, 600))[:, :, 0]
    taps = np.tensordot(np.column_stack([np.eye(600, 1), functions]), Q, 1)

    def times(first, second):
        return np.array([np.sum(first[: k + 1] @ second[k::-1], axis=0) for k in range(600)])

    loop = nominal + times(times(left, taps), right)
    series = sum(np.kron(tap, np.linalg.matrix_power(F, k)) for k, tap in enumerate(loop))
    assert_allclose(jax.jit(lambda: compress(form, sections).at(Q))(), series, atol=1e-8)
    assert_allclose(np.sum(loop**2), form.least_h2**2 + np.sum(Q**2), 1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_any_poles_and_any_stop_give_a_bound(seed):
    plant, rng = random_plant(seed, 1.3), np.random.default_rng(seed)
    attained, posed = measured(spajax.design(plant, hinf=1), 1, 1), problem_for(plant)
    for steps in (1, 2, 5, 150) * 3:
        bound = relax(posed, random_sections(rng), None, np.int_(steps)).bound
        assert (0.9 if steps > 5 else 0) * attained < bound <= attained


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("hinf", [0.2, 1, 5])
def test_a_poor_design_gets_the_tight_bound(seed, hinf):
    plant = random_plant(seed, 1.3)
    poor = spajax.evaluate(plant, spajax.design(plant), hinf=hinf)
    certified = spajax.certify(poor)
    assert certified.global_lower_bound >= poor.global_lower_bound and certified.cost == poor.cost
    assert 0 <= gap(certified, measured(spajax.design(plant, hinf=hinf), 1, hinf)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_lmi_peer_comes_close_and_no_lower(seed):
    plant = random_plant(seed, 0.6)
    certified = spajax.certify(spajax.design(plant, POLES, hinf=1))
    poles = spajax.design(plant, hinf=1).poles
    program = peers.mixed_program(plant, np.append(poles[:6], spajax.spiral(8, 0.7)), 1, 1)
    program.problem.solve("CLARABEL")
    assert 0 <= gap(certified, peers.cost(program.system(), 1, 1)) < 2e-3


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("make", [random_plant, sensed_plant])
@pytest.mark.parametrize("shaped", [False, True])
def test_many_poles_come_close_and_no_lower(make, shaped):
    for seed in range(4):
        plant = make(seed, 1.2)
        shaping = {"target": random_target(seed), "weight": WEIGHT} if shaped else {}
        problem = {"hinf": 1} | shaping
        first = spajax.design(plant, **problem)
        gain = {} if plant.Cy is not None else {"gain": spajax.design(plant).controller.D}
        poles = np.concatenate([spajax.spiral(40, 0.9), [0.9, 0.9, 0.6 + 0.3j, 0.6 - 0.3j]])
        many = spajax.design(plant, poles, tol=1e-5, **gain, **problem)
        assert 0 <= gap(spajax.certify(first), float(min(many.cost, first.cost))) < 5e-4


def single_loop(seed, n=8):
    """Unstable, with one input and one noisy sensor: its loops delay a signal by many samples."""
    rng = np.random.default_rng(seed)
    A, (B, Bw, C, Cy) = rng.normal(size=(n, n)), rng.normal(size=(4, n))
    A *= 1.3 / np.abs(np.linalg.eigvals(A)).max()
    return spajax.Plant(A, B, np.outer(Bw, [1, 0]), np.outer([1, 0], C), [0, 1], Cy=Cy, Dyw=[0, 1])


@pytest.mark.slow
@pytest.mark.sweep
def test_peaks_that_the_first_poles_miss_are_found():
    design = spajax.certify(spajax.design(single_loop(23), hinf=1))
    assert 0 <= gap(design, measured(design, 1, 1)) < 5e-3


@pytest.mark.slow
def test_a_problem_with_no_optimum_is_bounded_as_posed():
    """A sampled mass has a zero at −1, and its sensor is exact."""
    A, B = [[1, 0.1], [0, 1]], [0.005, 0.1]
    design = spajax.design(spajax.Plant(A, B, Bw=B, Cy=[1, 0]), hinf=1)
    assert "regularized" in str(design) and gap(design, design.cost) > 0.05
    assert 0 < gap(spajax.certify(design), measured(design, 1, 1)) < 2e-3


def test_the_summary_and_the_file_keep_the_bound(automatic, tmp_path):
    certified = spajax.certify(automatic)
    claimed = float(str(certified).split("no controller gains more than ")[1].split("%")[0])
    assert 0 <= claimed - 100 * gap(certified, certified.cost) <= 0.01
    assert claimed < 0.1 < 100 * gap(automatic, automatic.cost)
    spajax.save(certified, tmp_path / "design.npz")
    assert str(spajax.load(tmp_path / "design.npz")) == str(certified)
    reduced = spajax.reduce_controller(certified, 0, polish=False)
    assert reduced.global_lower_bound == certified.global_lower_bound


@pytest.mark.slow
def test_specifications_are_left_out_and_the_summary_says_so(automatic):
    limited = spajax.design(automatic.plant, hinf=1, specs=spajax.DCGain(0, outputs=0))
    certified = spajax.certify(limited)
    assert "even without specs" in str(certified)
    assert 0 <= gap(certified, automatic.cost) < 1e-3 < gap(certified, limited.cost)


def test_one_norm_keeps_the_riccati_bound():
    design = spajax.design(random_plant(0), POLES)
    optimum = peers.cost(peers.riccati(design.plant))
    assert_allclose(spajax.certify(design).global_lower_bound, optimum, 1e-10)


def test_past_the_size_limit_it_says_so(automatic, monkeypatch):
    for module in (certificate, result):
        monkeypatch.setattr(module, "MAX_CHANNELS", 14)
    with pytest.warns(UserWarning, match="over 14 channels"):
        same = spajax.certify(automatic)
    assert same.global_lower_bound == automatic.global_lower_bound
    assert "past the size limit of certify" in str(same)


@pytest.mark.parametrize("fault", [np.nan, np.inf, 1.001])
def test_a_faulty_bound_is_dropped(automatic, monkeypatch, fault):
    """The central controller refutes it, though the design at hand is too poor to."""
    plant = automatic.plant
    poor = spajax.evaluate(plant, spajax.design(plant), hinf=1)
    wrong = fault * spajax.design(plant, hinf=1, max_order=0).cost
    monkeypatch.setattr(certificate, "tighten", lambda *_: np.float64(wrong))
    for design in (poor, dataclasses.replace(poor, _global_lower_bound=wrong)):
        assert spajax.certify(design).global_lower_bound == automatic.global_lower_bound


def test_bad_arguments():
    plant = random_plant(0, 1.3)
    with pytest.raises(TypeError, match="design is a Plant"):
        spajax.certify(plant)
    with pytest.raises(ValueError, match="no working controller"):
        spajax.certify(spajax.evaluate(plant, np.zeros((2, 3)), hinf=1))


@pytest.mark.slow
def test_a_batch_under_jit():
    plant = random_plant(1, 1.3)
    gain = spajax.design(plant).controller.D
    members = [spajax.evaluate(plant, own, hinf=1) for own in (gain, 0 * gain)]
    traced = jax.jit(spajax.certify).trace(jax.tree.map(lambda *own: np.stack(own), *members))
    assert_fit_for_a_gpu(traced)
    batch = jax.tree.map(lambda *own: jax.numpy.stack(own), *members)
    bounds = traced.lower().compile()(batch).global_lower_bound
    assert_allclose(bounds, [spajax.certify(members[0]).global_lower_bound, 0], 1e-4)


def test_the_command(automatic, tmp_path, capsys):
    names = "A B Bw C D Dzw"
    matrices = dict(zip(names.split(), peers.arrays(automatic.plant, names), strict=True))
    arguments = ["design", write(tmp_path / "plant.npz", matrices | {"dt": 1}), "--hinf", "1"]
    assert main([*arguments, "--certify", "--max-order", "0", "--json", "--no-cache"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["controller"]["order"] == 0
    assert 0 <= 1 - report["global_lower_bound"] / automatic.cost < 1e-3
    for flags in (["--max-order", "4", "--poles", "2"], ["--max-order", "-1"]):
        assert main([*arguments, *flags]) == 2
    assert main([*arguments[:2], "--certify", "--radius", "1"]) == 2
