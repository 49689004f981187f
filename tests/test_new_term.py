"""A new cost needs one file. This one adds the mean square gain at a few frequencies."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import POLES, assert_fit_for_a_gpu, at, measured, nudged, random_plant

import spajax
from experiments import peers
from spajax._problem.functions import ConvexFunction, Value
from spajax._problem.term import Role, Term


class MeanSquareGain(ConvexFunction):
    samples: eqx.Module

    def evaluate(self, H, smoothing, curved):
        responses = self.samples.at(H)
        value = jnp.sum(responses.real**2 + responses.imag**2)[None] / len(responses)
        return Value(smooth=value, tangent=value, sampled=value, tail=jnp.zeros(1))


class BandCost(Term):
    angles: jax.Array
    _role = Role.COST

    def _function(self, loop):
        return MeanSquareGain(loop.channels(self._channels(loop.plant)).sample(self.angles))


ANGLES = np.array([0.2, 0.5, 0.9])
BAND = BandCost(outputs=(0, 3), inputs=None, angles=ANGLES)


def band_cost(system):
    return np.mean([np.sum(abs(at(system, z)[[0, 3]]) ** 2) for z in np.exp(1j * ANGLES)])


def optimum(plant, hinf):
    program = peers.mixed_program(plant, POLES, 1, hinf)
    (A, B, C, D), band = program.error, 0
    for z in np.exp(1j * ANGLES):
        left = C[[0, 3]] @ np.linalg.inv(z * np.eye(len(A)) - A)
        for part in (np.real, np.imag):
            fixed, free = part(left @ B + D[[0, 3]]), part(left @ program.free)
            band += cp.sum_squares(fixed + free @ program.coefficients) / len(ANGLES)
    objective = program.problem.objective + cp.Minimize(band)
    return cp.Problem(objective, program.problem.constraints).solve("CLARABEL")


@pytest.mark.slow
@pytest.mark.parametrize("hinf", [0, 1])
def test_it_is_minimized_certified_and_measured(hinf):
    plant = random_plant(0)
    design, least = spajax.design(plant, POLES, hinf=hinf, specs=BAND), optimum(plant, hinf)
    assert_allclose(design.cost, measured(design, 1, hinf) + band_cost(design.closed_loop), 1e-7)
    assert design.lower_bound <= least * (1 + 1e-6) and design.cost <= least * (1 + 1.1e-4)
    assert design.margins == np.inf and "BandCost(outputs=[0, 3])" in str(design)
    if not hinf:
        assert_allclose(spajax.evaluate(plant, design, specs=BAND).cost, design.cost, 1e-9)


@pytest.mark.slow
def test_it_serves_with_limits_and_with_poles_that_are_chosen_or_learned():
    plant = random_plant(0)
    given = spajax.design(plant, POLES, specs=BAND)
    limit = spajax.HinfBound(0.98 * given.hinf_norm)
    limited = spajax.design(plant, POLES, specs=[BAND, limit])
    assert limited.cost > given.cost and limited.margins[0] == np.inf
    assert_allclose(limited.margins[1], limit.bound - measured(limited, 0, 1), atol=1e-7)
    for options in ({}, {"poles": POLES, "learn_poles": True}):
        design = spajax.design(plant, specs=BAND, **options)
        assert_allclose(design.cost, measured(design) + band_cost(design.closed_loop), 1e-7)
        assert design.cost < given.cost


@pytest.mark.slow
def test_it_has_a_derivative():
    def cost(s):
        return spajax.design(
            nudged(random_plant(0), s), POLES, specs=BAND, tol=1e-9, throw=False
        ).cost

    traced = jax.jit(jax.grad(cost)).trace(0.0)
    assert_fit_for_a_gpu(traced)
    assert_allclose(traced.lower().compile()(0.0), (cost(1e-3) - cost(-1e-3)) / 2e-3, 1e-3)
