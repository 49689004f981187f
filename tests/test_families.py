"""A few members of each hard family. `make test-families` runs hundreds."""

import dataclasses

import control
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spajax
from experiments import families, peers, trust, witnesses
from spajax import Status
from spajax._linalg.modes import unstable_projector
from spajax._linalg.scaling import units_if_unbalanced

pytestmark = pytest.mark.slow

HAS_NO_OPTIMUM = ("Tustin", "double integrator", "unweighted integrator", "undisturbed oscillator")


def changed(plant, change):
    return jax.tree.map(lambda matrix: jnp.asarray(change(np.asarray(matrix))), plant)


def in_other_coordinates(plant, seed):
    rng, n = np.random.default_rng(seed), len(plant.A)
    T = np.linalg.qr(rng.normal(size=(n, n)))[0] * 10 ** rng.uniform(-1, 1, n)
    A, B, Bw, C, D, Cy = peers.arrays(plant, "A B Bw C D Cy")
    rates, B, Bw = (np.linalg.solve(T, matrix) for matrix in ((A - np.eye(n)) @ T, B, Bw))
    direct = {"Dzw": plant.Dzw, "Dyw": plant.Dyw, "Dyu": plant.Dyu}
    return spajax.Plant(np.eye(n) + rates, B, Bw, C @ T, D, Cy=Cy @ T, **direct)


def with_rounding_for_zeros(plant, seed):
    rng = np.random.default_rng(seed)
    return changed(plant, lambda M: np.where(M == 0, 1e-18 * rng.normal(size=M.shape), M))


@pytest.mark.parametrize(
    ("family", "seeds"), [("single loop", range(12)), ("two loops", range(4, 10))]
)
def test_mixed_sensitivity(family, seeds):
    for seed in seeds:
        verdict = trust.CHECKS[f"{family} hinf"](seed)
        assert verdict.faults() == [], seed
        assert verdict.bound > verdict.measured * (1 - 2e-4), seed


@pytest.mark.parametrize("change", [in_other_coordinates, with_rounding_for_zeros])
def test_an_integrating_plant_gets_the_same_design_in_any_realization(change):
    for seed in (3, 15, 43, 47):
        plant = families.single_loop(seed)
        own, other = (spajax.design(P, h2=0, hinf=1) for P in (plant, change(plant, seed)))
        assert_allclose(other.cost, own.cost, 2e-4)
        assert_allclose(other.global_lower_bound, own.global_lower_bound, 1e-4)


def sensitivity_with_leak(leak, dt, pole=-1):
    """G = 1/(s + 1), W₁ = (s/1.5 + 1)/(s + leak) and W₂ = 1, padded to the single loop's shape."""
    G = control.ss(np.diag([pole, -2, -3]), np.eye(3, 1), np.eye(1, 3), 0)
    W1 = control.ss(np.diag([-leak, -1]), np.eye(2, 1), [1 - leak / 1.5, 0], 1 / 1.5)
    return families.mixed_sensitivity(G, W1, np.eye(1), control.ss(-1, 1, 0, 0), dt)


@pytest.mark.parametrize(("leak", "pole"), [(1e-8, -1), (3e-9, 0)])
def test_a_weight_at_the_edge_of_the_circle_is_no_hidden_mode(leak, pole):
    verdict = trust.automatic(sensitivity_with_leak(leak, 1e-4, pole), "hinf")
    assert verdict.faults() == []
    coarser = spajax.design(sensitivity_with_leak(1e-5, 1e-3, pole), h2=0, hinf=1)
    assert_allclose([verdict.measured, verdict.bound], coarser.cost, 2e-3)


@pytest.mark.parametrize("turned", [False, True])
def test_an_integrating_weight_is_named_with_its_remedy(turned):
    plant = sensitivity_with_leak(0, 0.01)
    plant = in_other_coordinates(plant, 0) if turned else plant
    with pytest.raises(spajax.DesignError, match="at 1. If it is a weight's integrator.*DCGain"):
        spajax.design(plant, h2=0, hinf=1)
    failed = spajax.design(plant, h2=0, hinf=1, throw=False)
    assert failed.status == Status.NOT_DETECTABLE
    assert failed.lower_bound == failed.global_lower_bound == 0


@pytest.mark.parametrize("cost", ["h2", "hinf"])
def test_singular_problems(cost):
    for seed in range(16):
        verdict, kind = trust.CHECKS[f"singular {cost}"](seed), families.SINGULARITIES[seed % 8]
        assert verdict.faults() == [], seed
        assert verdict.margin > 1e-7, seed
        assert ("regularized" in str(verdict.design)) == (kind in HAS_NO_OPTIMUM), seed
        if cost == "h2":
            assert verdict.measured <= verdict.bound * (1 + 1e-4), seed


def test_a_larger_tolerance_buys_a_larger_margin(tmp_path):
    plant, margins = families.singular(3), []
    for tol in (1e-4, 1e-2):
        design = spajax.design(plant, tol=tol)
        assert design.cost <= design.global_lower_bound * (1 + tol)
        margins.append(witnesses.margin(witnesses.closed(plant, design.controller)))
    assert margins[1] > 10 * margins[0]
    spajax.save(design, tmp_path / "design.npz")
    assert "regularized" in str(spajax.load(tmp_path / "design.npz"))


def test_an_optimum_of_zero_still_gets_a_safe_margin():
    """The input can cancel z entirely, but only with a pole on Tustin's zero at −1."""
    whole = control.ss(-np.diag([1.0, 2, 3, 4]), np.ones((4, 5)), np.ones((5, 4)), 0)
    whole.D[3, 0] = 1
    sampled = whole.sample(0.1, "bilinear")
    design = spajax.design(spajax.Plant.from_system(sampled, nmeas=2, ncon=2))
    loop = witnesses.closed(design.plant, design.controller)
    assert_allclose(witnesses.h2_norm(loop), design.cost, atol=1e-12)
    assert design.global_lower_bound == 0 and design.cost < 1e-3
    assert witnesses.margin(loop) > 1e-6


def test_a_free_input_on_a_finely_sampled_plant_is_not_held_back():
    """Deadbeat control ends the response within three samples, however short they are."""
    costs = []
    for dt in (1e-2, 3e-3):
        G = control.ss(control.tf(1, [1, 2, 1, 1e-3])).sample(dt)
        plant = spajax.Plant(G.A, G.B, np.eye(3), G.C, 0)
        design = spajax.design(plant, spajax.spiral(6))
        assert_allclose(
            witnesses.h2_norm(witnesses.closed(plant, design.controller)),
            design.cost,
            trust.AGREEMENT,
        )
        costs.append(design.cost)
    assert_allclose(*costs, 5e-3)


def test_free_inputs_that_the_ridge_holds_back_prove_no_bound():
    G = control.ss(control.tf(1, [1, 2, 1, 1e-3])).sample(1e-3)
    twice = spajax.Plant(G.A, np.hstack([G.B, G.B]), np.eye(3), G.C, 0)
    design = spajax.design(twice, spajax.spiral(6), throw=False)
    assert design.status == Status.STALLED and design.lower_bound == 0


def test_poles_on_a_regularized_observer():
    for seed in (3, 4, 6, 7):
        plant = families.singular(seed)
        design = spajax.design(plant, spajax.spiral(4), hinf=1, throw=False)
        # The bound is for this observer, which only a start keeps at another tolerance.
        finer = spajax.design(plant, hinf=1, tol=1e-6, start=design, throw=False)
        loop = witnesses.closed(plant, design.controller)
        assert design.success and witnesses.margin(loop) > 1e-7
        assert_allclose(witnesses.cost(loop, 1, 1), design.cost, 1e-6)
        assert design.lower_bound <= finer.cost * (1 + 1e-6) and finer.cost < design.cost


@pytest.mark.parametrize("cost", ["h2", "hinf"])
def test_units_change_nothing(cost):
    h2, hinf = trust.COSTS[cost]
    for seed in range(6):
        verdict = trust.CHECKS[f"rescaled {cost}"](seed)
        assert verdict.faults() == [], seed
        plain = spajax.design(families.well_scaled(seed), h2=h2, hinf=hinf)
        assert_allclose([verdict.measured, verdict.bound], plain.cost, 1e-4 if hinf else 1e-9)


def test_an_integrator_beside_a_slow_mode_is_told_apart_from_it():
    """The weak link between them must not be balanced up to the pace of the fast mode."""
    A = np.array([[1, 1e-5, 0], [0, 1 - 1e-5, 1e-3], [0, 0, 0.1]])
    assert (units_if_unbalanced(jnp.asarray(A)).scale == 1).all()
    projector = jax.jit(unstable_projector)(jnp.asarray(A))
    ratio = 1e-5 / (1 - A[1, 1])
    assert_allclose(projector, np.outer([1, 0, 0], [1, ratio, ratio * 1e-3 / 0.9]), atol=1e-9)


def test_units_do_not_change_the_papers_class():
    for seed in (2, 34, 35):
        plant = spajax.Plant(*peers.arrays(families.well_scaled(seed), "A B Bw C D"))
        both = (plant, families.rescaled(plant, seed))
        assert_allclose(*(spajax.design(P, spajax.spiral(6, 0.95)).cost for P in both), 1e-8)


@pytest.mark.parametrize("count", [10, 40, 100])
def test_model_matching(count):
    for seed in (None, 1, 2) if count < 100 else (None,):
        verdict = trust.matching(seed, count)
        assert verdict.faults() == [], seed
        assert verdict.design.stats.steps < 1000


def test_a_bound_above_the_cost_is_not_reported():
    design = spajax.design(families.well_scaled(0))
    for factor, reported in ((1 + 1e-12, design.cost), (1.001, 0), (1e120, 0), (np.nan, 0)):
        faulty = dataclasses.replace(design, _global_lower_bound=factor * design.cost)
        assert faulty.global_lower_bound == reported


@pytest.mark.sweep
def test_a_loop_with_huge_transients_still_decays_in_plain_arithmetic():
    """Two free masses damp an oscillator. No disturbance moves them, and two sensors are exact."""
    A, unit = np.eye(6, k=3), np.eye(6)
    A[5, [2, 5]] = -0.6, -0.01
    inputs = np.vstack(
        [np.zeros((3, 3)), [[-1.625, 0.625, 0], [0.625, -1.625, 0], [0.2, 0.2, 0.6]]]
    )
    held = control.c2d(control.ss(A, inputs, unit, 0), 0.1)
    plant = spajax.Plant(
        held.A,
        held.B[:, :2],
        held.B[:, 2:],
        np.outer([1, 0, 0], unit[2]),
        np.eye(3, 2, -1),
        Cy=unit[[0, 3, 1, 4]] - unit[[2, 5, 2, 5]],
        Dyw=[[0], [-0.01], [0], [-0.01]],
    )
    # Rounding alone decides how large the transients get, so one plant would prove little.
    for size in (0, 1e-12, 2e-12, 3e-12):
        close = eqx.tree_at(lambda own: own.B, plant, plant.B * (1 + size))
        loop = spajax.close_loop(close, spajax.design(close, hinf=1).controller)
        assert np.abs(np.linalg.matrix_power(np.asarray(loop.A), 2**18)).max() < 1e-6
