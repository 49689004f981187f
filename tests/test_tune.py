"""`tune`. Each kind of problem compiles for some seconds, so the tests share a few."""

import control
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from support import assert_fit_for_a_gpu, random_plant, sensed_plant

import spajax
from experiments import families, peers, uncertain
from experiments.structured import closed, cost, growth, process, s, stabilizable
from spajax import PID, Plant, StateSpace, Status

slow, sweep = pytest.mark.slow, pytest.mark.sweep
PEAK = {"h2": 0, "hinf": 1}


def gain(D, dt=1.0):
    return StateSpace([], [], [], jnp.atleast_2d(D), dt)


def pair(first=1.1, second=1.5):
    return [Plant(first, 1), Plant(second, 1)]


def scalar_cost(a, k):
    return np.sqrt((1 + k**2) / (1 - (a + k) ** 2)) if abs(a + k) < 1 else np.inf


def best_for(*poles):
    def worst(k):
        return max(scalar_cost(a, k) for a in poles)

    ends = (-1 - min(poles), 1 - max(poles))
    return scipy.optimize.minimize_scalar(worst, bounds=ends, options={"xatol": 1e-12})


class Schedule(eqx.Module):
    offset: jax.Array
    slope: jax.Array

    def __call__(self, condition):
        return gain(self.offset + self.slope * condition)


@pytest.mark.parametrize("poles", [(1.1, 1.5), (0.2, 1.5), (-0.5, 1.3), (3, 3)])
@pytest.mark.parametrize("start", [0.0, 40.0])
def test_the_worst_cost_is_least_from_any_start(poles, start):
    tuned, best = spajax.tune(pair(*poles), gain(start), restarts=0), best_for(*poles)
    k = float(tuned.controller.D[0, 0])
    assert_allclose([own.cost for own in tuned.designs], [scalar_cost(a, k) for a in poles], 1e-9)
    assert tuned.success and best.fun * (1 - 1e-9) <= tuned.cost <= best.fun * (1 + 1e-4)


def test_a_failure_names_the_plant_and_claims_no_proof():
    with pytest.raises(spajax.DesignError, match=r"plants\[\d\] with a pole at .*no proof") as own:
        spajax.tune(pair(-1.5, 1.5), gain(0.0), restarts=0)
    tuned = own.value.design
    assert tuned.status == Status.NOT_STABILIZED and tuned.cost == np.inf
    assert "no stabilizing controller" in str(tuned)


@slow
def test_a_mode_that_no_input_reaches_is_named():
    tuned = spajax.tune([Plant(0.5, 1), Plant(1.5, 0)], gain(0.0), restarts=0, throw=False)
    assert tuned.status == Status.NOT_STABILIZABLE and tuned.message.startswith("plants[1]: plant")


@pytest.fixture(scope="module")
def family():
    return [process(*own) for own in ((0.7, 2), (1, 2), (1.5, 1), (1.2, 4))]


@pytest.fixture(scope="module")
def pid(family):
    return spajax.tune(family, PID(dt=0), **PEAK)


@slow
def test_a_pid_for_a_family(family, pid):
    kp, ki, kd, time = (float(own) for own in jax.tree.leaves(pid.structure))
    K = control.ss(kp + ki / s + kd * s / (time * s + 1))
    costs = [cost(closed(plant, K)) for plant in family]
    assert_allclose([own.cost for own in pid.designs], costs, 1e-7)
    # Nelder and Mead's method on SLICOT's norm reaches 0.92200.
    assert pid.cost == max(own.cost for own in pid.designs) < 0.9222
    assert f"kp {kp:.5g}" in str(pid) and "plants[3]" in str(pid)


@slow
def test_the_search_is_seeded_and_no_worse_than_its_start(family, pid, capsys):
    again = spajax.tune(family, PID(dt=0), **PEAK, progress=True)
    assert again.cost == pid.cost and "100%" in capsys.readouterr().err
    assert spajax.tune(family, PID(dt=0), **PEAK, seed=1).steps != pid.steps
    assert spajax.tune(family, pid.structure, **PEAK, max_steps=4).cost <= pid.cost * (1 + 1e-12)


@slow
@sweep
def test_each_design_is_certified_plotted_saved_and_exported(pid, tmp_path):
    design = spajax.certify(pid.designs[1])
    assert 0.5 < design.global_lower_bound < design.cost and design.plot().axes
    spajax.save(design, tmp_path / "k.npz")
    spajax.export_c(spajax.sample(spajax.load(tmp_path / "k.npz"), 0.01), tmp_path / "k.h")
    assert "CONTROLLER_STATES 2" in (tmp_path / "k.h").read_text()


@slow
@sweep
def test_the_result_does_not_depend_on_units(family, pid):
    def changed(plant):
        own = families.faster(plant, 1e3)
        return families.changed(own, Cy=1e4 * own.Cy, Dyw=1e4 * own.Dyw, C=own.C, dt=0)

    assert_allclose(spajax.tune(list(map(changed, family)), PID(dt=0), **PEAK).cost, pid.cost, 1e-3)


@slow
def test_a_schedule_with_a_frozen_leaf_and_an_optimizer():
    """Two conditions and two variables let each plant have its own best gain."""
    start, poles = Schedule(jnp.array(0.0), jnp.array(0.0)), [1.1, 1.5]
    tuned = spajax.tune(pair(), start, conditions=poles, restarts=0)
    assert_allclose(tuned.cost, best_for(1.5).fun, 1e-4)
    assert [own.D for own in tuned.controller] == [tuned.structure(own).D for own in poles]
    options = {"frozen": lambda own: own.slope, "optimizer": optax.adam(0.05)}
    fixed = spajax.tune(pair(), start, conditions=poles, restarts=0, **options)
    assert fixed.structure.slope == 0
    assert_allclose(fixed.cost, best_for(*poles).fun, 1e-3)


@slow
def test_the_cost_batches_and_has_a_derivative_at_a_kink():
    """The two plants tie for the first pair of poles, and not for the second."""

    def tuned_cost(poles):
        return spajax.tune(pair(*poles), gain(0.0), restarts=0, throw=False).cost

    poles = np.array([[0.2, 1.5], [1.1, 1.5], [-1.5, 1.5]])
    traced = jax.jit(jax.vmap(jax.value_and_grad(tuned_cost))).trace(poles)
    assert_fit_for_a_gpu(traced)
    values, slopes = traced.lower().compile()(poles)
    for own, value, slope in zip(poles[:2], values, slopes, strict=False):
        assert_allclose(value, tuned_cost(own), 1e-6)
        ends = [[best_for(*own + k * step).fun for k in (-1, 1)] for step in 1e-4 * np.eye(2)]
        assert_allclose(slope, np.diff(ends)[:, 0] / 2e-4, 1e-2, 1e-3)
    assert values[2] == np.inf and not slopes[2].any()


@slow
@sweep
def test_the_structure_has_no_derivative():
    def tuned_gain(pole):
        return spajax.tune(Plant(pole, 1), gain(0.0), restarts=0, throw=False).controller.D[0, 0]

    with pytest.raises(NotImplementedError, match="only the cost"):
        jax.jit(jax.grad(tuned_gain)).trace(0.9)


@slow
@sweep
def test_an_order_under_jit_and_grad_in_continuous_time():
    def tuned_cost(damping):
        plant = Plant([[0, 1], [1, -damping]], [0, 1], Cy=[1, 0], Dyw=[0.1, 0], dt=0)
        return spajax.tune(plant, 1, restarts=2, **PEAK).cost

    value, slope = jax.jit(jax.value_and_grad(tuned_cost))(0.5)
    assert_allclose(value, tuned_cost(0.5), 1e-3)
    assert_allclose(slope, (tuned_cost(0.55) - tuned_cost(0.45)) / 0.1, 0.05)


@slow
@sweep
@pytest.mark.parametrize("seed", range(3))
def test_the_full_order_reaches_the_optimum(seed):
    plant = sensed_plant(seed)
    tuned = spajax.tune(plant, 3, **PEAK)
    assert_allclose(tuned.cost, cost(closed(plant, tuned.controller)), 1e-7)
    assert_allclose(tuned.cost, tuned.designs[0].global_lower_bound, 2e-3)


@slow
@sweep
@pytest.mark.parametrize("seed", range(6))
def test_a_static_gain_is_found_and_is_a_local_minimum(seed):
    plant = stabilizable(seed, 8, 2, 2)
    tuned = spajax.tune(plant, 0, **PEAK)
    assert_allclose(tuned.cost, cost(closed(plant, tuned.controller)), 1e-7)
    for change in 1e-2 * np.random.default_rng(0).normal(size=(30, 2, 2)):
        assert cost(closed(plant, gain(tuned.controller.D + change))) > tuned.cost * (1 - 2e-4)


@slow
@sweep
def test_a_continuous_h2_term_keeps_its_feedthrough_at_zero():
    plant = Plant([[0, 1], [1, -1]], [0, 1], [[0, 0], [1, 0]], Cy=[1, 0], Dyw=[0, 0.3], dt=0)
    tuned = spajax.tune(plant, 2)
    assert not tuned.controller.D.any()
    assert_allclose(tuned.cost, tuned.designs[0].global_lower_bound, 1e-4)


def step_of(plant, controller):
    return control.step_response(closed(plant, controller), plant.dt * np.arange(3000)).outputs


def tracking(gain):
    return Plant.mixed_sensitivity(StateSpace(0.9, 0.1 * gain, 1), 1, 1, 1)


@slow
@sweep
def test_limits_in_time_and_an_integrator_for_every_plant():
    plants, output = [tracking(1), tracking(2)], {"outputs": 2}
    specs = [spajax.DCGain(1, **output), spajax.Overshoot(0.05, **output)]
    specs += [spajax.SettlingTime(25, **output), spajax.PeakToPeak(5, outputs=1)]
    options = {"costs": [spajax.HinfCost(outputs=1)], "restarts": 2}
    tuned = spajax.tune(plants, 1, specs=specs, **options)
    assert_allclose(tuned.controller.A, 1, 1e-10)
    for plant in plants:
        step = step_of(plant, tuned.controller)[2, 0]
        assert step.max() <= 1.05 + 1e-7 and np.abs(step[25:] - 1).max() <= 0.02 + 1e-7
    specs[3] = spajax.PeakToPeak(0.9, outputs=1)
    missed = spajax.tune(plants, 1, specs=specs, throw=False, **options)
    assert missed.status == Status.SPECIFICATIONS_NOT_MET
    assert "plants[0] missing specs[" in missed.message and "no proof" in missed.message


@slow
@sweep
def test_a_pid_for_mu():
    plant = uncertain.uncertain_spring()
    tuned = spajax.tune(plant, PID(dt=0), costs=[spajax.MuCost(plant.blocks)], restarts=2)
    peak = uncertain.slicot_peak(closed(plant, tuned.controller), plant.blocks)
    assert peak <= tuned.cost <= min(1.002 * peak, 1.0)


@slow
@sweep
def test_a_response_moves_its_poles_and_coefficients():
    plant, poles = random_plant(0), [0.5, -0.5]
    start = spajax.Response.from_plant(plant, poles)
    tuned = spajax.tune(plant, start, hinf=1, restarts=0)
    assert tuned.cost < 0.999 * spajax.design(plant, poles, hinf=1).cost
    assert_allclose(tuned.cost, peers.cost(peers.closed(plant, tuned.controller), 1, 1), 1e-7)
    assert np.abs(tuned.structure.poles - start.poles).max() > 0.01


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, pole):
        return gain(self.layers(pole[None]))


@slow
@sweep
def test_a_neural_network_on_a_batch_and_a_plant_of_another_order():
    poles = jnp.linspace(0.5, 2, 8)
    start = Network(eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0)))
    tuned = spajax.tune(jax.vmap(lambda a: Plant(a, 1))(poles), start, conditions=poles, restarts=0)
    assert_allclose(tuned.cost, best_for(2).fun, 1e-3)
    other = Plant([[0.9, 1], [0, 0.5]], [0, 1], Cy=[1, 0])
    both = spajax.tune([Plant(1.1, 1), other, Plant(0.9, 1)], gain(0.0), restarts=0)
    costs = [cost(closed(own.plant, both.controller), 1, 0) for own in both.designs]
    assert [len(own.plant.A) for own in both.designs] == [1, 2, 1]
    assert_allclose(both.cost, max(costs), 1e-8)


@slow
@sweep
def test_a_mask_keeps_entries():
    plant, mask = stabilizable(0, 8, 2, 2), ~np.eye(2, dtype=bool)
    tuned = spajax.tune(plant, 0, frozen={"D": mask}, **PEAK, throw=False)
    assert_array_equal(tuned.controller.D[mask], 0)
    assert tuned.success == (growth(closed(plant, tuned.controller)) < 0)


@slow
@sweep
@pytest.mark.parametrize("Dzw", [0, 1])
def test_an_optimum_at_infinite_gain_gives_a_sound_controller(Dzw):
    plant = Plant(1, 1, 1, [[1], [0]], Dzw=[[0], [Dzw]], dt=0)
    tuned = spajax.tune(plant, gain(0.0, 0), restarts=0, **PEAK)
    assert_allclose(tuned.cost, np.hypot(1 / (1 + tuned.controller.D[0, 0]), Dzw), 1e-6)
    assert tuned.cost < Dzw + 1e-3


@slow
@sweep
def test_float32():
    with jax.enable_x64(False), pytest.MonkeyPatch.context() as patch:
        patch.setattr("spajax._design.arguments._warned", True)
        tuned = spajax.tune(process(), PID(dt=0), **PEAK)
    assert tuned.cost.dtype == np.float32
    assert_allclose(tuned.cost, 0.75639, 5e-3)


class Fixed(eqx.Module):
    size: float

    def __call__(self):
        return gain(self.size)


class Wide(eqx.Module):
    gains: jax.Array

    def __call__(self):
        return gain(self.gains)


ONE = Plant(0.5, 1)
LINE = Schedule(jnp.zeros(()), jnp.zeros(()))


@pytest.mark.parametrize(
    ("plants", "structure", "options", "message"),
    [
        ([], 0, {}, "plants is empty"),
        ([ONE, 3], 0, {}, r"plants\[1\] is a int"),
        (StateSpace(0.5, 1, 1), 0, {}, "from_system"),
        ([ONE, Plant(0.5, [[1, 1]])], 0, {}, r"plants\[1\] has inputs = 2"),
        ([ONE, Plant(np.eye(2), [0, 1])], 0, {}, "measurements = 2"),
        ([ONE, Plant(0.5, 1, dt=0.1)], 0, {}, "dt = 0.1"),
        (ONE, -1, {}, "structure is -1"),
        (ONE, 1.5, {}, "structure is 1.5"),
        (ONE, lambda: 1, {}, "structure is a function"),
        (ONE, Fixed(1.0), {}, "no leaves"),
        (ONE, Wide(jnp.zeros(2)), {}, "returns has 1 outputs and 2 inputs"),
        (ONE, PID(dt=0), {}, "is continuous, but the plant is sampled"),
        (ONE, LINE, {}, "Pass conditions"),
        (ONE, Wide(jnp.zeros(1)), {"conditions": [1]}, "leave conditions out"),
        (ONE, PID(dt=1), {"conditions": [1]}, "no PID takes one"),
        ([ONE, ONE], LINE, {"conditions": [1]}, "each of the 2 plants"),
        (ONE, LINE, {"conditions": [np.nan]}, "conditions holds NaN"),
        (ONE, Wide(jnp.full(1, jnp.nan)), {}, "NaN"),
        (ONE, PID(dt=1), {"frozen": "kq"}, "Choose among kp, ki, kd, filter_time"),
        (ONE, gain(0.0), {"frozen": "D"}, "nothing to tune"),
        (ONE, gain(0.0), {"frozen": {"D": [1, 0]}}, "no mask"),
        (ONE, gain(0.0), {"restarts": -1}, "restarts is -1"),
        (ONE, gain(0.0), {"optimizer": "adam"}, "optax"),
        (ONE, gain(0.0), {"h2": 0}, "both zero"),
        (ONE, gain(0.0), {"specs": spajax.DCGain(0, outputs=5)}, "out of range"),
        (process(), PID(dt=0), {}, "infinite, since w reaches z"),
    ],
)
def test_bad_input(plants, structure, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        spajax.tune(plants, structure, **options)
