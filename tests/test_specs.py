import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import POLES, at, impulse, measured, random_plant, sensed_plant

import spajax
from experiments import peers
from spajax import Status

STEPS = 200


class Oracle:
    """The paper's class for CVXPY, on a horizon over which every response vanishes."""

    def __init__(self, plant, poles=POLES):
        self.error, free = peers.response_class(plant, poles)
        self.B = self.error.B + free @ cp.Variable((free.shape[1], plant.Bw.shape[1]))
        self.powers = impulse(self.error._replace(B=np.eye(len(free)), D=0 * self.error.C), STEPS)
        factor = peers.observability_factor(self.error.A, self.error.C)
        self.h2 = cp.norm(cp.vstack([factor @ self.B, self.error.D]), "fro")

    def impulse(self, i, j):
        return self.powers[:, i] @ self.B[:, j] + self.error.D[i, j] * np.eye(STEPS)[0]

    def at(self, angle, i, j):
        turns = angle * np.arange(STEPS)
        return np.cos(turns) @ self.impulse(i, j), -np.sin(turns) @ self.impulse(i, j)

    def peak(self, gamma, rows=slice(None)):
        return peers.bounded_real(
            self.error.A, self.B, self.error.C[rows], self.error.D[rows], gamma
        )

    def solve(self, constraints, extra=0):
        return cp.Problem(cp.Minimize(self.h2 + extra), constraints).solve("CLARABEL")


def true_impulse(design, steps=2000):
    return impulse(peers.closed(design.plant, design.controller), steps)


def assert_optimal(design, optimum, unconstrained):
    assert optimum > unconstrained * (1 + 1e-3), "the specifications must bind"
    assert design.lower_bound <= optimum * (1 + 1e-6)
    assert_allclose(design.cost, optimum, 1e-4)


def test_equalities():
    plant = random_plant(0)
    specs = [
        spajax.DCGain([1, 0], outputs=0, inputs=[0, 2]),
        spajax.FrequencyGain(0.7, 1j, outputs=1, inputs=1),
    ]
    design, oracle = spajax.design(plant, POLES, specs=specs), Oracle(plant)
    real, imaginary = oracle.at(0.7, 1, 1)
    wanted = [oracle.at(0, 0, 0)[0] == 1, oracle.at(0, 0, 2)[0] == 0, real == 0, imaginary == 1]
    assert_optimal(design, oracle.solve(wanted), oracle.solve([]))
    assert_allclose(design.margins, 0, atol=1e-12)
    moved = jax.tree.map(lambda theta: theta + 1, design.response)
    for controller in (design.controller, moved.controller):
        loop = peers.closed(plant, controller)
        assert_allclose(at(loop, 1)[0, [0, 2]], [1, 0], atol=1e-11)
        assert_allclose(at(loop, np.exp(0.7j))[1, 1], 1j, atol=1e-11)


def test_contradictory_equalities():
    specs = [spajax.DCGain(value, outputs=0, inputs=0) for value in (0, 1)]
    with pytest.raises(spajax.DesignError, match=r"proven.*specs\[0\] DCGain.* by 0.5; specs\[1\]"):
        spajax.design(random_plant(0), POLES, specs=specs)


def envelope_design(seed, shrink):
    plant = random_plant(seed, Bw=np.eye(3))
    free = true_impulse(spajax.design(plant, POLES))
    upper = np.abs(free[2:, 0, 0]).max() * np.array([np.inf, np.inf, shrink, shrink / 2])
    final = free[:, 1, 1].sum() + 1
    specs = [
        spajax.ImpulseBounds(-upper, upper, outputs=0, inputs=0),
        spajax.SettlingTime(4, band=0.1, final=final, outputs=1, inputs=1),
    ]
    return spajax.design(plant, POLES, specs=specs, horizon=128, throw=False), upper, final


@pytest.mark.parametrize("seed", range(4))
def test_envelopes_match_cvxpy(seed):
    design, upper, final = envelope_design(seed, 0.5)
    assert design.success, design.message
    oracle, limits = Oracle(design.plant), upper[np.minimum(np.arange(2, STEPS), 3)]
    settled = cp.abs(cp.cumsum(oracle.impulse(1, 1))[4:] - final) <= 0.1 * abs(final)
    optimum = oracle.solve([cp.abs(oracle.impulse(0, 0)[2:]) <= limits, settled])
    assert_optimal(design, optimum, oracle.solve([]))
    h = true_impulse(design, STEPS)
    margins = (
        (limits - abs(h[2:, 0, 0])).min(),
        0.1 * abs(final) - abs(h[:, 1, 1].cumsum()[4:] - final).max(),
    )
    assert_allclose(design.margins, margins, atol=1e-9)
    assert min(margins) >= -1e-9


@pytest.mark.slow
def test_norm_bounds_and_step_matching_match_cvxpy():
    plant = random_plant(0)
    free = spajax.design(plant, POLES)
    l1 = 0.9 * np.abs(true_impulse(free)[:, 0]).sum()
    loop = peers.closed(plant, free.controller)
    peak = 0.95 * peers.cost(loop._replace(C=loop.C[1:4], D=loop.D[1:4]), 0, 1)
    model = spajax.StateSpace(0.5, 0.25 * at(loop, 1)[4, 0], 1)
    specs = [
        spajax.PeakToPeak(l1, outputs=0),
        spajax.HinfBound(peak, outputs=[1, 2, 3]),
        spajax.StepMatching(model, 0.5, outputs=4, inputs=0),
    ]
    design = spajax.design(plant, POLES, hinf=0.5, specs=specs, horizon=128)
    oracle, gamma = Oracle(plant), cp.Variable()
    mismatch = cp.cumsum(oracle.impulse(4, 0) - impulse(model, STEPS)[:, 0, 0])
    constraints = [
        sum(cp.norm1(oracle.impulse(0, j)) for j in range(3)) <= l1,
        oracle.peak(peak, slice(1, 4)),
        oracle.peak(gamma),
        mismatch[-1] == 0,
    ]
    optimum = oracle.solve(constraints, 0.5 * gamma + 0.5 * cp.norm(mismatch))
    assert_optimal(design, optimum, oracle.solve(constraints[2:3], 0.5 * gamma))
    loop = peers.closed(plant, design.controller)
    achieved = (
        np.abs(true_impulse(design)[:, 0]).sum(),
        peers.cost(loop._replace(C=loop.C[1:4], D=loop.D[1:4]), 0, 1),
    )
    assert_allclose(design.margins[:2], np.array([l1, peak]) - achieved, atol=1e-7)
    assert design.margins.min() > -1e-7


def limited(plant, limit, poles=POLES, **options):
    specs = [spajax.StepBounds(-limit, limit, outputs=0, inputs=0)]
    return spajax.design(plant, poles, specs=specs, **{"horizon": 128, "throw": False} | options)


def test_infeasible_specifications_are_proven_and_measured():
    plant = random_plant(0, Dzw=np.eye(5, 3), Bw=np.eye(3, k=1))
    design = limited(plant, 0.25)
    assert design.status == Status.INFEASIBLE and design.lower_bound == np.inf
    assert_allclose(design.margins, -0.75, 1e-6)
    assert (
        "StepBounds(outputs=[0], inputs=[0]) by 0.75" in design.message
        and "proven" in design.message
    )


def test_a_violation_past_the_horizon_is_not_missed():
    """A slow uncontrollable mode takes this step response to 10, long after the horizon."""
    slow = {"A": np.diag([0.999, 0.5, 0.2]), "B": np.eye(3, 2, -1), "Bw": 0.01 * np.eye(3)}
    plant = random_plant(0, **slow, C=np.eye(5, 3), D=np.eye(5, 2, -3), Dzw=0)
    design = limited(plant, 5.0)
    assert not design.success and design.margins[0] <= -5


@pytest.mark.slow
def test_output_feedback_with_specifications():
    plant = sensed_plant(0)
    free = spajax.design(plant, POLES)
    limit = 0.8 * np.abs(true_impulse(free)[:, 0, 0].cumsum()).max()
    design = limited(plant, limit, horizon=256, throw=True)
    assert_allclose(
        np.abs(true_impulse(design)[:, 0, 0].cumsum()).max(), limit - design.margins[0], 1e-9
    )
    assert 0 <= design.margins[0] < 1e-3 * limit
    assert_allclose(design.cost, measured(design), 1e-9)
    assert free.cost < design.lower_bound


@pytest.mark.slow
def test_automatic_and_learned_poles_with_specifications():
    plant = spajax.Plant([[1, 0.5], [0, 1]], [0.125, 0.5], [0.125, 0.5])
    specs = [spajax.ImpulseBounds(-0.2, 0.2, outputs=2)]
    automatic = spajax.design(plant, specs=specs)
    assert automatic.global_lower_bound < automatic.lower_bound
    designs = [automatic]
    for shift in (0, 0.001, 0.05):
        poles, learning = np.array([0.1, 0.2, 0.3, 0.4]) + shift, spajax.Learning(max_steps=200)
        designs.append(spajax.design(plant, poles, specs=specs, learn_poles=learning))
        assert designs[-1].stats.learning.cost[0] == np.inf
        assert designs[-1].cost < 1.05 * automatic.cost
    for design in designs:
        assert 0.199 < np.abs(true_impulse(design)[:, 2]).max() <= 0.2


@pytest.mark.slow
def test_specifications_under_transformations():
    plant = spajax.Plant([[0.9, 0.5], [0, 0.8]], [0.125, 0.5], [0.125, 0.5])
    limit = 0.8 * true_impulse(spajax.design(plant, POLES))[:, 0, 0].cumsum().max()

    def outcome(limit):
        design = limited(plant, limit, tol=1e-7)
        values = jax.numpy.stack([design.cost, design.controller.D.sum()])
        return values, (values, design.status)

    batch = jax.jit(jax.vmap(jax.jacrev(outcome, has_aux=True)))
    slopes, (values, status) = batch(limit + np.array([-1e-3, 0, 1e-3, np.nan]))
    assert status.tolist() == [0, 0, 0, Status.BAD_SPECIFICATION]
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-3, 1e-2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: spajax.StepBounds(), "at least one bound"),
        (lambda: spajax.StepBounds(upper=np.nan), "upper holds NaN"),
        (lambda: spajax.Overshoot(-0.1), "fraction is negative"),
        (lambda: spajax.HinfBound(0), "positive"),
        (lambda: spajax.PeakToPeak(1, outputs=[]), "outputs is empty"),
    ],
)
def test_malformed_specifications(build, message):
    with pytest.raises(ValueError, match=message):
        build()
