import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose
from support import POLES, at, class_optimum, measured, random_matrices, random_plant, random_target

import spajax
from experiments import peers
from experiments.problems import converter


def turned(A, seed=0):
    """The same modes in dense coordinates, where rounding scatters a Jordan block."""
    T = np.random.default_rng(seed).normal(size=(3, 3))
    return T @ np.asarray(A) @ np.linalg.inv(T)


KINDS = {
    "stable": {},
    "unstable": {"A": turned([[1.2, 0.5, 0], [-0.5, 1.2, 0], [0, 0, 0.3]])},
    "integrator": {"A": turned(np.diag([1, 0.9, -0.5]))},
    "jordan at one": {"A": turned([[1, 1, 0], [0, 1, 0], [0, 0, 0.6]])},
    "triple integrator": {"A": turned(np.eye(3) + np.eye(3, k=1))},
    "oscillator": {"A": turned([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, -1]])},
    "mirrored pole": {"A": turned(np.diag([1 / 0.7, 0.1, 0.2]))},
    "on a plant pole": {"A": np.diag([0.7, 0.7, -0.2]) + np.eye(3, k=1)},
    "beside a plant pole": {"A": np.diag([0.7 + 1e-9, 0.3, -0.2 - 1e-12])},
    "uncontrollable": {"A": np.diag([1.1, 0.5, 0.9]), "B": [[1, 0], [1, 1], [0, 0]]},
    "rank-deficient Bw": {"Bw": np.outer([1, 2, -1], [1, 0.5, 0])},
    "no input weight": {"D": np.zeros((5, 2))},
    "twin inputs": {"B": np.ones((3, 2)), "D": np.ones((5, 2))},
    "idle input": {"B": np.eye(3, 2) * [1, 0], "D": np.eye(5, 2) * [1, 0]},
}


@pytest.mark.parametrize("kind", KINDS)
def test_h2_is_the_optimum_of_the_papers_class(kind):
    for seed in range(3):
        plant, target = random_plant(seed, **KINDS[kind]), random_target(seed)
        for poles in (POLES, [0.7] * 4, [0] * 4, [0.5j, 0.5j, -0.5j, -0.5j]):
            design = spajax.design(plant, poles, target=target)
            assert_allclose(design.cost, class_optimum(plant, poles, target), 1e-7)
            assert_allclose(design.cost, measured(design), 1e-8)
            assert design.controller.order == 2 * 4


@pytest.mark.parametrize("q", [1, 5])
def test_tall_and_wide_disturbances_with_an_odd_count(q):
    plant = spajax.Plant(**random_matrices(0, q=q))
    target = spajax.StateSpace(0.5, np.ones(q), np.ones(5))
    design = spajax.design(plant, POLES[:3], target=target)
    assert_allclose([design.cost, measured(design)], class_optimum(plant, POLES[:3], target), 1e-10)


def test_a_slow_stable_mode_is_left_alone():
    """At 1 − 1e-8 it is nearer the circle than rounding puts a Jordan block at 1."""
    plant = random_plant(0, A=np.diag([1 - 1e-8, 1, 0.5]), B=[[0, 0], [1, 0], [0, 1]])
    design = spajax.design(plant, POLES, target=random_target(0))
    assert_allclose(design.cost, measured(design), 1e-6)


@pytest.mark.parametrize("radius", [0.8, 1.3])
def test_the_optimal_poles_give_the_riccati_optimum(radius):
    for seed in range(5):
        plant = random_plant(seed, radius)
        optimum = peers.riccati(plant)
        design = spajax.design(plant, [*np.linalg.eigvals(optimum.A), 0.1])
        assert_allclose(design.cost, peers.cost(optimum), 1e-10)


def test_gain_builds_the_class_on_the_stabilized_plant():
    m = random_matrices(0, 1.5)
    K = -scipy.signal.place_poles(m["A"], m["B"], [0.1, 0.2, 0.3]).gain_matrix
    stabilized = spajax.Plant(**m | {"A": m["A"] + m["B"] @ K, "C": m["C"] + m["D"] @ K})
    design = spajax.design(spajax.Plant(**m), POLES, gain=K)
    assert_allclose([design.cost, measured(design)], class_optimum(stabilized, POLES), 1e-10)


@pytest.mark.parametrize(("h2", "hinf"), [(1, 1), (1, 0.1), (0, 1)])
def test_mixed_optimum_matches_the_lmi(h2, hinf):
    for seed in range(3):
        plant, target = random_plant(seed), random_target(seed)
        program = peers.mixed_program(plant, POLES, h2, hinf, target)
        program.problem.solve("CLARABEL")
        optimum = peers.cost(program.system(), h2, hinf)
        design = spajax.design(plant, POLES, h2=h2, hinf=hinf, target=target)
        assert_allclose(design.cost, measured(design, h2, hinf), 1e-8)
        assert design.lower_bound <= optimum <= design.cost * (1 + 1e-6)
        assert design.cost * (1 - 1e-4) <= design.lower_bound


@pytest.mark.parametrize("kind", KINDS)
def test_mixed_designs_are_certified(kind):
    for seed, h2 in ((0, 1), (1, 0), (2, 1)):
        plant = random_plant(seed, **KINDS[kind])
        design = spajax.design(plant, POLES, h2=h2, hinf=1, target=random_target(seed))
        assert_allclose(design.cost, measured(design, h2, 1), 1e-7)
        assert design.cost * (1 - 1e-4) <= design.lower_bound <= design.cost


@pytest.mark.parametrize(("hinf", "tolerance"), [(0, 1e-8), (1, 2e-4)])
@pytest.mark.parametrize("radius", [0.8, 1.2])
@pytest.mark.parametrize("seed", range(4))
def test_invariance(seed, radius, hinf, tolerance):
    rng, m, target = np.random.default_rng(seed), random_matrices(seed, radius), random_target(seed)

    def cost(poles=POLES, w=1.0, z=1.0, T=None):
        T = np.eye(3) if T is None else T
        A, B, Bw, C = (
            T @ m["A"] @ np.linalg.inv(T),
            T @ m["B"],
            T @ m["Bw"],
            m["C"] @ np.linalg.inv(T),
        )
        plant = spajax.Plant(A, B, w * Bw, z * C, z * m["D"], Dzw=w * z * m["Dzw"])
        scaled = spajax.StateSpace(target.A, w * target.B, z * target.C, w * z * target.D)
        return spajax.design(plant, poles, hinf=hinf, target=scaled).cost / (w * z)

    scalings = np.diag(rng.permutation([1e3, 1, 1e-3]))
    variants = [
        cost(T=scalings),
        cost(T=scalings @ rng.normal(size=(3, 3))),
        cost(rng.permutation(POLES)),
    ]
    assert_allclose([*variants, cost(w=1e6), cost(z=1e-6), cost(w=1e-5, z=1e-5)], cost(), tolerance)


@pytest.mark.parametrize("hinf", [0, 1])
def test_adam(hinf):
    plant = random_plant(0)
    design = spajax.design(plant, POLES, hinf=hinf, optimizer=optax.adam(0.01), tol=1e-3)
    program = peers.mixed_program(plant, POLES, 1, hinf + 1e-9)
    assert_allclose(
        [design.cost, measured(design, 1, hinf)], program.problem.solve("CLARABEL"), 1e-3
    )


def test_a_target_within_reach_costs_nothing():
    plant = random_plant(0)
    reached = spajax.design(plant, POLES, hinf=1, target=random_target(0)).closed_loop
    assert spajax.design(plant, POLES, hinf=1, target=reached).cost < 1e-8


def test_frequency_weight():
    plant, weight = random_plant(0), spajax.StateSpace(0.9, 1, 0.3, 0.2)
    design = spajax.design(plant, POLES, weight=weight)
    A, B, Bw, C, D, Dzw = peers.arrays(plant, "A B Bw C D Dzw")
    filtered = spajax.Plant(
        np.block([[A, np.zeros((3, 5))], [C, 0.9 * np.eye(5)]]),
        np.vstack([B, D]),
        np.vstack([Bw, Dzw]),
        np.hstack([0.2 * C, 0.3 * np.eye(5)]),
        0.2 * D,
        Dzw=0.2 * Dzw,
    )
    assert_allclose(design.cost, class_optimum(filtered, POLES), 1e-10)
    circle = np.exp(2j * np.pi * np.arange(512) / 512)
    gains = [np.linalg.norm(at(weight, z) * at(design.closed_loop, z)) for z in circle]
    assert_allclose(design.cost, np.sqrt(np.mean(np.square(gains))), 1e-10)
    assert_allclose(
        spajax.design(plant, weight=weight).cost, peers.cost(peers.riccati(filtered)), 1e-9
    )


def test_the_converter_with_many_poles():
    plant, target = converter()
    design = spajax.design(plant, spajax.paper_poles(plant, 105, target), target=target)
    assert_allclose(
        [design.cost, measured(design)], peers.cost(peers.riccati(plant, target)), 1e-11
    )


def test_simulation_and_summary():
    plant = random_plant(0)
    design = spajax.design(plant, POLES, hinf=1, target=random_target(0))
    w = np.random.default_rng(0).normal(size=(30, 3))
    x, u, z = design.simulate(w, x0=[1, 2, 3])
    assert_allclose(x[0], [1, 2, 3])
    assert_allclose(x[1:], (x @ plant.A.T + u @ plant.B.T + w @ plant.Bw.T)[:-1], atol=1e-10)
    assert_allclose(u, design.controller.simulate(x), atol=1e-10)
    assert_allclose(design.simulate(w).z, design.closed_loop.simulate(w), atol=1e-10)
    summary = str(design)
    assert f"{design.cost:.8g}" in summary and "order 8" in summary and summary.count("\n") < 10


@pytest.mark.parametrize("h2", [0, 1])
def test_a_very_slow_mode_does_not_stall_the_hinf_solver(h2):
    plant = random_plant(0, A=np.diag([1 - 1e-8, 0.99, 0.5]))
    design = spajax.design(plant, POLES, h2=h2, hinf=1, target=random_target(0))
    assert_allclose(design.cost, measured(design, h2, 1), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("quick_steps", [1000, 2])
def test_sleeping_frequencies_change_no_claim(quick_steps, monkeypatch):
    """A small problem that is treated as a large one. Two steps leave it to the full grid."""
    monkeypatch.setattr("spajax._design.plan._MANY_VALUES", 3)
    monkeypatch.setattr("spajax._design.solving._COARSE_STEPS", quick_steps)
    for seed in range(3):
        plant = random_plant(seed)
        design = spajax.design(plant, POLES, hinf=1)
        optimum = peers.mixed_program(plant, POLES, 1, 1).problem.solve("CLARABEL")
        assert_allclose(design.cost, measured(design, 1, 1), 1e-7)
        assert design.lower_bound <= optimum * (1 + 1e-6) and design.cost <= optimum * (1 + 1.1e-4)


@pytest.mark.slow
def test_many_resonances_in_many_channels_take_hundreds_of_evaluations():
    rng = np.random.default_rng(2)
    modes = (1 - 10 ** rng.uniform(-3, -0.3, 10)) * np.exp(3j * rng.uniform(size=10) ** 2)
    A = scipy.linalg.block_diag(*([[z.real, z.imag], [-z.imag, z.real]] for z in modes))
    design = spajax.design(spajax.Plant(A, rng.normal(size=(20, 3))), POLES, hinf=1, tol=1e-3)
    assert design.stats.steps <= 400
    assert_allclose(design.cost, measured(design, 1, 1), 1e-7)


def test_pure_hinf_takes_hundreds_of_evaluations():
    for seed in range(4):
        assert spajax.design(random_plant(seed), POLES, h2=0, hinf=1).stats.steps <= 1500


@pytest.mark.parametrize("noise", [0, 1e-35, 1e-25])
def test_rounding_in_place_of_a_zero_leaves_a_double_integrator_alone(noise):
    exact, rounded = (spajax.Plant([[1, 0.1], [e, 1]], [0.005, 0.1]) for e in (0, noise))
    assert_allclose(spajax.design(rounded, POLES).cost, class_optimum(exact, POLES), 1e-6)
