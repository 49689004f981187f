import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import POLES, random_plant, random_target, run_python, sensed_plant

import spajax
from experiments import peers
from spajax import Status
from spajax._design import automatic

HIDDEN = {"A": np.diag([1.25, 0.5, 0.2]), "B": [[0, 0], [1, 0], [0, 1]]}
TURN = np.random.default_rng(0).normal(size=(3, 3))
TURNED = {"A": TURN @ HIDDEN["A"] @ np.linalg.inv(TURN), "B": TURN @ HIDDEN["B"]}
UNSTABLE_TARGET = spajax.StateSpace(np.diag([0.5, 1.5]), np.ones((2, 3)), np.ones((5, 2)))


def attempt(plant=None, poles=POLES, **options):
    return spajax.design(plant or random_plant(0), poles, **{"target": random_target(0)} | options)


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ({"poles": [0.5, 1, 0, 0]}, Status.UNSTABLE_POLE, "on or outside the unit circle.* is 1"),
        ({"poles": [0.5j, 0.1, 0, 0]}, Status.MISSING_CONJUGATE, r"conjugate.* 0\+0.5j"),
        ({"poles": [0.5j, 0.5j, -0.5j, 0]}, Status.MISSING_CONJUGATE, "conjugate"),
        ({"poles": [np.nan, 0, 0, 0]}, Status.NOT_FINITE, "poles holds NaN"),
        ({"h2": -1}, Status.BAD_WEIGHTS, "h2 is negative"),
        ({"h2": 0}, Status.BAD_WEIGHTS, "both zero"),
        ({"h2": np.inf}, Status.NOT_FINITE, "h2 is inf"),
        ({"target": UNSTABLE_TARGET}, Status.UNSTABLE_TARGET, "target is unstable.* 1.5"),
        ({"plant": random_plant(0, **HIDDEN)}, Status.NOT_STABILIZABLE, "mode is at 1.25"),
        ({"plant": random_plant(0, **TURNED)}, Status.NOT_STABILIZABLE, "mode is at 1.25"),
        (
            {"plant": random_plant(0, A=np.diag([2, 1.5, 1])), "poles": [0.5]},
            Status.TOO_FEW_POLES,
            "gain.*At least 2",
        ),
        ({"plant": random_plant(0, 2), "gain": np.zeros((2, 3))}, Status.UNSTABLE_GAIN, "u = Kx"),
        ({"hinf": 1, "max_steps": 2}, Status.MAX_STEPS, "Raise max_steps"),
    ],
)
def test_numerical_failures_raise_or_set_the_status(options, status, message):
    with pytest.raises(spajax.DesignError, match=message) as raised:
        attempt(**options)
    design = attempt(**options, throw=False)
    assert design.status == raised.value.status == status
    assert not design.success and str(design).startswith("Design: ")
    assert np.isfinite(design.cost) == (status == Status.MAX_STEPS)


def test_a_step_limit_loses_nothing():
    with pytest.raises(spajax.DesignError) as raised:
        attempt(hinf=1, max_steps=5)
    design = raised.value.design
    assert design.stats.steps <= 5
    assert design.lower_bound <= attempt(hinf=1).cost < design.cost


@pytest.mark.parametrize("poles", [None, POLES])
def test_hidden_modes_are_named(poles):
    blind = sensed_plant(0, A=np.diag([0.5, -1.5, 0.2]), Cy=[[1, 0, 0], [0, 0, 1]])
    with pytest.raises(spajax.DesignError, match="not detectable.* -1.5"):
        spajax.design(blind, poles)
    with pytest.raises(spajax.DesignError, match="not stabilizable.* 1.25"):
        spajax.design(sensed_plant(0, **TURNED), poles)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": spajax.StateSpace(0.5, 1, 1)}, "target has shape"),
        ({"target": spajax.StateSpace(0.5, 1, 1, dt=0.1)}, "dt=0.1, but the plant has dt=1"),
        ({"weight": np.eye(2)}, "weight has 2 inputs"),
        ({"gain": np.eye(3)}, "gain has shape"),
        ({"poles": np.zeros((2, 2))}, "poles has shape"),
        ({"poles": 8}, r"spiral\(8\)"),
        ({"poles": np.zeros(5000)}, "past the limit"),
        ({"poles": np.zeros(1000), "hinf": 1}, "past the size limit"),
        ({"h2": [1, 2]}, "h2 has shape"),
        ({"tol": 0}, "tol is 0"),
        ({"max_steps": 0}, "max_steps is 0"),
        ({"optimizer": "adam"}, "optimizer is 'adam'"),
        ({"specs": [1]}, "specs holds a int"),
        ({"specs": spajax.DCGain(0, outputs=7)}, "out of range"),
        ({"specs": spajax.DCGain([1, 2])}, "value of DCGain"),
        ({"specs": spajax.FrequencyGain(4)}, "Nyquist"),
        ({"learn_poles": spajax.Learning(frozen=[0])}, "without its conjugate"),
        ({"learn_poles": spajax.Learning(frozen=[4])}, "position 4"),
        ({"plant": random_target(0)}, "from_system"),
    ],
)
def test_malformed_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt(**options)


@pytest.mark.each_jax
def test_failures_under_jit():
    cost = jax.jit(lambda pole: spajax.design(spajax.Plant(0.5, 1), jnp.array([pole])).cost)
    assert np.isfinite(cost(0.3))
    with pytest.raises(Exception, match="on or outside the unit circle"):
        cost(1.3).block_until_ready()


def test_a_failed_solve_names_no_cause(monkeypatch):
    """A gain that the library chose is not the user's to negate, and no mode is hidden here."""
    honest = automatic.central_design

    def spoiled(*arguments):
        choice = honest(*arguments)
        return choice._replace(controller=jax.tree.map(jnp.zeros_like, choice.controller))

    monkeypatch.setattr(automatic, "central_design", spoiled)
    with pytest.raises(spajax.DesignError, match="was found, though one may exist") as raised:
        spajax.design(random_plant(0, 1.3))
    assert raised.value.status == Status.NO_STABILIZING_SOLUTION


def test_a_controller_that_rounding_spoils_is_refused():
    """Deadbeat control of finely sampled integrators takes gains of 1e12 and more."""
    A, B = np.eye(5) + 1e-3 * np.eye(5, k=1), 1e-3 * np.eye(5)[-1]
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    design = spajax.design(spajax.Plant(turn @ A @ turn.T, turn @ B), np.zeros(5), throw=False)
    assert not design.success and "float64" not in design.message
    assert design.lower_bound == 0


@pytest.mark.parametrize("dt", [1e-3, 2**-10, 1e-4])
def test_large_gains_that_are_only_units_are_accepted(dt):
    """In its own states, that chain is one with unit links, and its deadbeat response is known."""
    plant = spajax.Plant(np.eye(5) + dt * np.eye(5, k=1), dt * np.eye(5)[-1])
    units, closed = dt ** -np.arange(6), np.eye(5) + np.eye(5, k=1)
    gain = -np.linalg.matrix_power(closed, 5)[:1]
    closed[-1:] += gain
    outputs = np.diag(units) @ np.vstack([np.eye(5), gain])
    taps = [outputs @ np.linalg.matrix_power(closed, k) / units[:5] for k in range(5)]
    assert spajax.design(plant, np.zeros(5)).cost == pytest.approx(np.linalg.norm(taps), 1e-6)


@pytest.mark.filterwarnings("ignore:spajax is computing in float32")
@pytest.mark.parametrize(
    ("pole", "status", "words"),
    [
        (
            0.99999,
            Status.NO_STABILIZING_SOLUTION,
            "mode at 0.99998.* whether it is stable.*float64",
        ),
        (0.999999, Status.NO_STABILIZING_SOLUTION, "whether it is stable.*float64"),
        (1 - 1e-9, Status.NOT_DETECTABLE, "mode is at 1\\..*float64"),
        (1.5, Status.NOT_DETECTABLE, "mode is at 1.5.$"),
    ],
)
def test_float32_calls_no_stable_weight_unstable(pole, status, words):
    """The second state is a weight's, on a plant that is stable or integrates."""
    for own in (0.5, 1):
        with jax.enable_x64(False), pytest.raises(spajax.DesignError, match=words) as raised:
            spajax.design(spajax.Plant([[own, 0], [0.1, pole]], [1, 0], Cy=[1, 0], Dyw=[0, 1]))
        assert raised.value.status == status


@pytest.mark.parametrize("x64", [True, False])
def test_float64_is_advised_only_where_it_is_off(x64):
    with jax.enable_x64(x64):
        advised = {status.name for status in Status if "float64" in status.message}
    assert advised == (set() if x64 else {"NO_STABILIZING_SOLUTION", "STALLED", "INACCURATE"})


@pytest.mark.each_jax
def test_import_is_quiet_and_float32_warns_once():
    script = """
import sys, warnings, jax
before = dict(jax.config.values)
import spajax
assert before.items() <= jax.config.values.items()
assert not {"matplotlib", "control", "cvxpy"} & set(sys.modules)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    designs = [spajax.design(spajax.Plant(0.5, 1), [0.1, 0.2], hinf=1, tol=tol, throw=False)
               for tol in (1e-3, 1e-9)]
assert len(caught) == 1 and 'jax.config.update("jax_enable_x64", True)' in str(caught[0].message)
assert designs[0].cost.dtype == "float32"
print(*(int(design.status) for design in designs), designs[0].cost)
"""
    done = run_python("-c", script)
    assert done.returncode == 0, done.stderr
    loose, tight, cost = done.stdout.split()
    assert int(loose) == Status.SUCCESS != int(tight)
    optimum = peers.mixed_program(spajax.Plant(0.5, 1), [0.1, 0.2], 1, 1).problem.solve("CLARABEL")
    assert float(cost) == pytest.approx(optimum, 1e-3)
