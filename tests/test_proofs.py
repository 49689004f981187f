"""Faults are planted inside the solvers, to see that none of them becomes a claim."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import POLES, random_plant

import spajax
from spajax import Status
from spajax._classical import bisection, levels, synthesis
from spajax._classical.problem import unregulated
from spajax._classical.tuning import Weights
from spajax._objectives.objective import Objective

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

    def decide(plant, start, tightness):
        level = 1 / tightness
        known = (level < blind[0]) | (level > blind[1])
        return levels.Level(
            known & (level > 7), known & (level <= 7), tightness, start.control.factor, None
        )

    monkeypatch.setattr(bisection, "decide", decide)
    found = bisection.bracket(None, unregulated(spajax.Plant(0.5, 1)), jnp.ones(()))
    assert found.infeasible <= 7 <= found.feasible
    assert found == pytest.approx(expected, 1e-5)


def test_overflow_gives_no_verdict():
    plant = spajax.Plant(0.5, 1)

    @jax.jit
    def verdicts(tightness):
        start = synthesis.synthesize(plant, Weights(1.0, None), 1e-4, nominal=True).start
        level = levels.decide(start.penalized(plant), start, tightness)
        return jnp.stack([level.feasible, level.infeasible])

    outcomes = [verdicts(tightness).tolist() for tightness in (0.1, 10.0, 1e200)]
    assert outcomes == [[True, False], [False, True], [False, False]]


def test_a_refuted_global_bound_gives_way_to_one_that_holds(monkeypatch):
    honest = synthesis.run_trials

    def inflated(plant, weights, tol, approach, designing, **options):
        outcome = honest(plant, weights, tol, approach, designing, **options)
        return outcome._replace(bound=outcome.bound * jnp.where(designing, 100, 1))

    monkeypatch.setattr(synthesis, "run_trials", inflated)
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
