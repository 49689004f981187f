"""Designs that resume from an earlier one."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import POLES, ROOT, assert_fit_for_a_gpu, measured, nudged, random_plant, sensed_plant

import spajax
from experiments import families, peers, problems, witnesses
from spajax import Status

PLANTS = {
    "stable": random_plant,
    "unstable": lambda seed: random_plant(seed, 1.2),
    "output": sensed_plant,
}


def assert_as_good(warm, cold):
    assert warm.success and cold.success
    assert_allclose(warm.cost, measured(warm, 1, 1), 1e-7)
    assert warm.cost <= warm.lower_bound * (1 + 1e-4)
    assert warm.lower_bound <= cold.cost * (1 + 1e-7) and cold.lower_bound <= warm.cost * (1 + 1e-7)


def stacked(trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


@pytest.mark.slow
@pytest.mark.parametrize("kind", PLANTS)
def test_a_small_change_takes_a_third_of_the_evaluations(kind):
    steps = np.zeros(2)
    for seed in range(4):
        plant = PLANTS[kind](seed)
        first, moved = spajax.design(plant, POLES, hinf=1), nudged(plant, 1e-3)
        warm, cold = spajax.design(moved, hinf=1, start=first), spajax.design(moved, POLES, hinf=1)
        assert_as_good(warm, cold)
        assert_allclose(warm.poles, POLES)
        assert spajax.design(plant, hinf=1, start=first).stats.steps == 1
        steps += warm.stats.steps, cold.stats.steps
    assert 3 * steps[0] <= steps[1]


@pytest.mark.slow
def test_a_start_survives_a_change_of_sign_in_the_preconditioners_factor():
    plant, poles = problems.satellite(), spajax.spiral(8)
    moved = eqx.tree_at(lambda own: own.A, plant, 1.001 * plant.A)
    starts = spajax.design(plant, poles, hinf=1), None
    warm, cold = (spajax.design(moved, poles, hinf=1, start=start) for start in starts)
    assert_as_good(warm, cold)
    assert 2 * warm.stats.steps < cold.stats.steps


def test_the_bound_of_a_start_is_not_inherited():
    plant = random_plant(0)
    first = spajax.design(random_plant(0, C=1.001 * plant.C), POLES, hinf=1)
    warm = spajax.design(plant, hinf=1, start=first)
    optimum = peers.mixed_program(plant, POLES, 1, 1).problem.solve("CLARABEL")
    assert warm.lower_bound <= optimum * (1 + 1e-6) and warm.cost <= optimum * (1 + 1.1e-4)


def test_a_start_that_is_no_help_does_little_harm():
    plant, steps = random_plant(0, 1.2), np.zeros(2)
    cold = spajax.design(plant, POLES, hinf=1)
    starts = [spajax.design(random_plant(seed, 1.2), POLES, hinf=1) for seed in (1, 2)]
    starts += [spajax.design(plant, POLES, hinf=hinf) for hinf in (0, 0.05, 20)]
    starts.append(spajax.design(plant, -POLES, hinf=1))
    starts.append(spajax.design(plant, POLES, h2=np.nan, hinf=1, throw=False))
    for start in starts:
        warm = spajax.design(plant, POLES, hinf=1, start=start)
        assert_as_good(warm, cold)
        steps += warm.stats.steps, cold.stats.steps
    assert steps[0] <= 1.2 * steps[1]


def test_a_solve_that_ran_out_of_steps_goes_on():
    plant = random_plant(1)
    cold = spajax.design(plant, POLES, hinf=1)
    stopped = spajax.design(
        plant, POLES, hinf=1, max_steps=2 * int(cold.stats.steps) // 3, throw=False
    )
    resumed = spajax.design(plant, hinf=1, start=stopped)
    assert stopped.status == Status.MAX_STEPS and resumed.stats.steps < 0.7 * cold.stats.steps
    assert_as_good(resumed, cold)


def test_a_start_that_no_longer_stabilizes_has_its_own_status():
    first, moved = spajax.design(random_plant(0), POLES, hinf=1), random_plant(0, 1.2)
    failed = spajax.design(moved, hinf=1, start=first, throw=False)
    assert failed.status == Status.UNSTABLE_START and failed.cost == np.inf
    with pytest.raises(spajax.DesignError, match="Leave start out"):
        spajax.design(moved, hinf=1, start=first)

    first = spajax.design(sensed_plant(0), POLES, hinf=1)
    reversed_input = sensed_plant(0, B=-first.plant.B)
    failed = spajax.design(reversed_input, hinf=1, start=first, throw=False)
    assert failed.status == Status.UNSTABLE_START
    # In a chain of designs, one that fails does not spoil the next.
    assert_as_good(spajax.design(first.plant, hinf=1, start=failed), first)


def test_a_gain_that_is_given_comes_first_and_is_blamed():
    plant = random_plant(0, 1.2)
    first = spajax.design(plant, POLES, gain=spajax.design(plant).controller.D)
    kept = spajax.design(nudged(plant, 0.01), start=first)
    same = spajax.design(nudged(plant, 0.01), POLES, gain=spajax.design(plant).controller.D)
    assert_allclose(kept.controller.A, same.controller.A, atol=1e-10)
    assert spajax.design(plant, start=first, gain=0, throw=False).status == Status.UNSTABLE_GAIN


def test_a_start_without_poles_gives_the_optimum_of_the_new_plant():
    moved = nudged(random_plant(0, 1.2), 0.3)
    warm = spajax.design(moved, start=spajax.design(random_plant(0, 1.2)))
    assert_allclose(warm.cost, spajax.design(moved).cost, 1e-12)


@pytest.mark.slow
def test_a_start_without_poles_for_another_cost_does_not_spoil_a_mixed_design():
    plant = random_plant(0, 1.2)
    cold, lqr = spajax.design(plant, hinf=1), spajax.design(plant)
    assert len(cold.poles) > 0
    for start in (lqr, spajax.evaluate(plant, lqr.controller, hinf=1)):
        assert spajax.design(plant, hinf=1, start=start).cost == cold.cost


def test_starts_that_do_not_fit_are_refused():
    first = spajax.design(random_plant(0), POLES)
    for plant in (spajax.Plant(0.5, 1), sensed_plant(0)):
        with pytest.raises(ValueError, match="start was designed for a plant with 3 states"):
            spajax.design(plant, start=first)
    with pytest.raises(TypeError, match="start is a StateSpace"):
        spajax.design(first.plant, start=first.controller)
    with pytest.raises(ValueError, match="start is a batch"):
        spajax.design(first.plant, start=stacked([first, first]))
    with pytest.raises(ValueError, match="max_order is 7"):
        spajax.design(first.plant, start=first, max_order=7)


@pytest.mark.parametrize("kind", ["unstable", "output"])
def test_a_saved_design_resumes_as_the_one_in_memory_does(kind, tmp_path):
    first = spajax.design(PLANTS[kind](0), POLES, hinf=1)
    spajax.save(first, tmp_path / "first.npz")
    loaded, moved = spajax.load(tmp_path / "first.npz"), nudged(first.plant, 1e-3)
    results = (spajax.design(moved, hinf=1, start=start) for start in (first, loaded))
    jax.tree.map(np.testing.assert_array_equal, *results)

    name = "lqg_filter_gain" if kind == "output" else "solver_variables"
    with np.load(tmp_path / "first.npz") as arrays:
        np.savez(tmp_path / "edited.npz", **dict(arrays) | {name: np.zeros(3)})
    with pytest.raises(ValueError, match="damaged"):
        spajax.load(tmp_path / "edited.npz")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "h2"), [("automatic", 0), ("learned", 1)])
def test_a_file_of_an_earlier_release_is_a_start(name, h2):
    first = spajax.load(ROOT / "tests" / "data" / f"v1_{name}.npz")
    warm = spajax.design(first.plant, h2=h2, hinf=1, target=first.target, start=first)
    assert_allclose(warm.poles, first.poles)
    assert_allclose(warm.cost, measured(warm, h2, 1), 1e-7)


@pytest.mark.slow
def test_other_poles_and_another_precision():
    plant = random_plant(0)
    first, more = spajax.design(plant, POLES, hinf=1), np.append(POLES, [0, 0.3])
    assert_as_good(*(spajax.design(plant, more, hinf=1, start=start) for start in (first, None)))
    single = jax.tree.map(lambda a: a.astype(np.float32) if a.dtype == float else a, first)
    assert_allclose(spajax.design(plant, hinf=1, start=single).cost, first.cost, 1e-4)


@pytest.mark.slow
def test_limits_hold_from_a_start():
    plant = random_plant(0)
    peaks = [float(spajax.design(plant, POLES, hinf=hinf).hinf_norm) for hinf in (1e-3, 3)]
    limit = spajax.HinfBound(np.mean(peaks))
    first, moved = spajax.design(plant, POLES, specs=limit), nudged(plant, 1e-3)
    warm, cold = (spajax.design(moved, POLES, specs=limit, start=own) for own in (first, None))
    assert measured(warm, 0, 1) <= limit.bound * (1 + 1e-7) and warm.stats.steps < cold.stats.steps
    assert_allclose(warm.cost, cold.cost, 1e-4)
    tight = spajax.design(moved, specs=spajax.HinfBound(peaks[1] / 2), start=warm, throw=False)
    assert tight.status == Status.INFEASIBLE
    assert_allclose(spajax.design(moved, specs=limit, start=tight).cost, cold.cost, 1e-4)


@pytest.mark.slow
def test_a_regularized_observer_follows_the_plant():
    for seed in (3, 4, 6, 7):
        plant = families.singular(seed)
        first = spajax.design(plant, spajax.spiral(4), hinf=1)
        moved = eqx.tree_at(lambda own: own.C, plant, 1.001 * plant.C)
        warm = spajax.design(moved, hinf=1, start=first)
        loop = witnesses.closed(moved, warm.controller)
        assert witnesses.margin(loop) > 1e-7
        assert_allclose(witnesses.cost(loop, 1, 1), warm.cost, 1e-6)
        assert_allclose(warm.cost, spajax.design(moved, spajax.spiral(4), hinf=1).cost, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["unstable", "output"])
def test_an_automatic_design_lends_its_poles_and_gets_its_own_global_bound(kind):
    first = spajax.design(PLANTS[kind](0), hinf=1)
    moved = nudged(first.plant, 1e-3)
    warm, cold = spajax.design(moved, hinf=1, start=first), spajax.design(moved, hinf=1)
    assert_allclose(warm.poles, first.poles)
    assert warm.controller.order == first.controller.order
    assert 2 * warm.stats.steps < cold.stats.steps and "global bound" not in repr(warm)
    assert_allclose([warm.cost, measured(warm, 1, 1)], cold.cost, 2e-4)
    assert_allclose(warm.global_lower_bound, cold.global_lower_bound, 1e-9)


@pytest.mark.slow
def test_learning_goes_on_from_a_start_and_keeps_the_frozen_poles():
    plant, learning = random_plant(0), spajax.Learning(frozen=[2, 3], max_steps=20)
    first = spajax.design(plant, POLES, hinf=1, learn_poles=learning)
    again = spajax.design(plant, hinf=1, learn_poles=learning, start=first)
    assert_allclose(again.poles[:2], POLES[2:])
    assert again.cost <= first.cost * (1 + 1e-4)
    held = spajax.design(plant, hinf=1, start=first)
    assert held.stats.steps == 1 and np.array_equal(held.poles, first.poles)


CARRIES = {
    "stable, H2": ("stable", POLES, {}),
    "unstable, mixed": ("unstable", POLES, {"hinf": 1}),
    "output, mixed": ("output", POLES, {"hinf": 1}),
    "automatic, H2": ("output", None, {}),
    "automatic, mixed": ("unstable", None, {"hinf": 1, "max_order": 12}),
    "automatic, output": ("output", None, {"hinf": 1}),
    "learned": ("stable", POLES, {"hinf": 1, "learn_poles": True}),
    "limits": ("stable", POLES, {"specs": [spajax.PeakToPeak(99, outputs=0)]}),
}


def chain(first, options):
    def step(last, plant):
        design = spajax.design(plant, start=last, throw=False, **options)
        return design, (design.cost, design.stats.steps)

    return lambda plants: jax.lax.scan(step, first, plants)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.each_jax if "output, m" in name else pytest.mark.slow)
        for name in CARRIES
    ],
)
def test_a_design_has_the_shapes_of_its_start(name):
    kind, poles, options = CARRIES[name]
    plant = PLANTS[kind](0)
    first = spajax.design(plant, poles, **options)
    traced = jax.jit(chain(first, options)).trace(stacked([plant, plant]))
    assert jax.tree.structure(traced.out_info[0]) == jax.tree.structure(first)
    if "output, m" in name:
        assert_fit_for_a_gpu(traced)


@pytest.mark.slow
def test_a_scan_and_a_batch_give_the_designs_of_direct_calls():
    plants = [nudged(sensed_plant(0), size) for size in (0, 1e-3, 2e-3, 0.1)]
    designs = [spajax.design(plants[0], POLES, hinf=1)]
    for plant in plants[1:]:
        designs.append(spajax.design(plant, hinf=1, start=designs[-1]))
    costs, steps = np.transpose([(own.cost, own.stats.steps) for own in designs[1:]])
    _, scanned = jax.jit(chain(designs[0], {"hinf": 1}))(stacked(plants[1:]))
    resume = jax.vmap(lambda plant, start: spajax.design(plant, hinf=1, start=start, throw=False))
    batch = jax.jit(resume)(stacked(plants[1:]), stacked(designs[:-1]))
    for own_costs, own_steps in (scanned, (batch.cost, batch.stats.steps)):
        assert_allclose(own_costs, costs, 1e-4)
        assert_allclose(own_steps, steps, rtol=0.2, atol=2)


@pytest.mark.slow
@pytest.mark.sweep
def test_a_batch_of_automatic_designs_is_a_start():
    plants, options = [random_plant(seed, 1.2) for seed in range(3)], {"hinf": 1, "throw": False}
    # With a tiny H∞ weight, the central controller needs no poles.
    weights = jnp.array([1, 1, 1e-6])

    def designs(plant, hinf):
        first = spajax.design(plant, max_order=8, **options | {"hinf": hinf})
        return first, spajax.design(nudged(plant, 1e-3), start=first, **options | {"hinf": hinf})

    first, warm = jax.jit(jax.vmap(designs))(stacked(plants), weights)
    assert jax.tree.structure(warm) == jax.tree.structure(first) and warm.success.all()
    assert_allclose(warm.poles, first.poles)
    assert not warm.poles[2].any() and 2 * warm.stats.steps.sum() < first.stats.steps.sum()
    for k, hinf in enumerate(weights):
        member = jax.tree.map(lambda leaf, k=k: leaf[k], warm)
        assert_allclose(member.cost, measured(member, 1, float(hinf)), 1e-7)
        assert member.cost <= spajax.design(member.plant, hinf=hinf, max_order=8).cost * (1 + 2e-4)


@pytest.mark.slow
def test_the_gradient_from_a_start_matches_differences():
    plant = sensed_plant(0)
    first = spajax.design(plant, POLES, hinf=1, tol=1e-7)

    def cost(size, start):
        return spajax.design(nudged(plant, size), POLES, hinf=1, tol=1e-7, start=start).cost

    difference = (cost(3e-3, None) - cost(-1e-3, None)) / 4e-3
    assert_allclose(jax.jit(jax.grad(cost))(1e-3, first), difference, 2e-3)
