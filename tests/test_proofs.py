"""Faults are planted inside the solvers, to see that none of them becomes a claim."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import POLES, random_plant

import spajax
from spajax import Status
from spajax._riccati import bisection, game, synthesis
from spajax._riccati.level_search import Weights
from spajax._riccati.lqg import no_lqg
from spajax._solvers.objective import Objective

pytestmark = pytest.mark.usefixtures("fresh_programs")


@pytest.mark.parametrize(
    ("blind", "expected"),
    [
        ((0, 0), (7, 7)),
        ((8, 1e6), (7, 7)),
        ((1.5, 6), (7, 7)),
        ((5, 9), (5, 9)),
        ((0, np.inf), (1, np.inf)),
    ],
)
def test_only_a_proof_raises_the_bound(monkeypatch, blind, expected):
    """The optimum is 7, and the levels between `blind` get no verdict."""

    def check_level(sides, inverse_gamma):
        level = 1 / inverse_gamma
        known = (level < blind[0]) | (level > blind[1])
        verdicts = known & (level > 7), known & (level <= 7)
        return game.Level(*verdicts, inverse_gamma, jnp.zeros((1, 1)), None, jnp.zeros(()))

    monkeypatch.setattr(bisection, "check_level", check_level)
    plant = spajax.Plant(0.5, 1)
    found = bisection.bracket(plant, no_lqg(plant), jnp.ones(()))
    assert found.infeasible <= 7 <= found.feasible
    assert found == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize(("error", "expected"), [(0.1, 6.3), (2.0, 1), (np.nan, 1)])
def test_a_verdict_gives_up_its_error(monkeypatch, error, expected):
    def check_level(sides, inverse_gamma):
        verdicts = 1 / inverse_gamma > 7, 1 / inverse_gamma <= 7
        return game.Level(*verdicts, inverse_gamma, jnp.zeros((1, 1)), None, jnp.array(error))

    monkeypatch.setattr(bisection, "check_level", check_level)
    plant = spajax.Plant(0.5, 1)
    found = bisection.bracket(plant, no_lqg(plant), jnp.ones(()))
    assert found == pytest.approx((expected, 7), 1e-5)


def test_overflow_gives_no_verdict():
    plant = spajax.Plant(0.5, 1)

    @jax.jit
    def verdicts(inverse_gamma):
        lqg = synthesis.synthesize(plant, Weights(1.0, None), 1e-4, nominal=True).lqg
        level = game.check_level(game.sides_of_game(lqg.penalized(plant), lqg), inverse_gamma)
        return jnp.stack([level.feasible, level.infeasible])

    outcomes = [verdicts(inverse_gamma).tolist() for inverse_gamma in (0.1, 10.0, 1e200)]
    assert outcomes == [[True, False], [False, True], [False, False]]


def test_a_refuted_global_bound_gives_way_to_one_that_holds(monkeypatch):
    honest = synthesis._measured

    def inflated(plant, lqg, weights, tol, usable, b):
        design, bound = honest(plant, lqg, weights, tol, usable, b)
        return design, bound * jnp.where(b == 0, 100, 1)

    monkeypatch.setattr(synthesis, "_measured", inflated)
    bound = jax.jit(lambda P: synthesis.synthesize(P, Weights(1.0, None), 1e-4).lower_bound)
    optimum = np.sqrt((0.25 + np.sqrt(4.0625)) / 2)
    assert optimum * (1 - 1e-6) < bound(spajax.Plant(0.5, 1)) <= optimum


def test_a_refuted_certificate_is_no_success(monkeypatch):
    honest = Objective.lower_bound
    monkeypatch.setattr(Objective, "lower_bound", lambda *arguments: 2 * honest(*arguments))
    plant = random_plant(0, C=np.ones((1, 3)), D=np.ones((1, 2)), Dzw=0)
    design = spajax.design(plant, POLES[2:3], hinf=1, throw=False)
    assert design.status == Status.STALLED and design.lower_bound == 0
    assert np.isfinite(design.cost)
