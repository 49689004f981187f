"""Every kind of design can be traced. Nothing here is compiled."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_fit_for_a_gpu

import spajax

SENSING = {"state": {}, "output": {"Cy": [1, 0], "Dyw": [0, 0.01]}}
COSTS = {"h2": {}, "hinf": {"h2": 0, "hinf": 1}, "mixed": {"hinf": 1}}
SPECS = {
    "free": [],
    "equality": [spajax.DCGain(0, outputs=0, inputs=0)],
    "inequalities": [
        spajax.HinfBound(1, outputs=0),
        spajax.Overshoot(0.1, outputs=0, inputs=0),
        spajax.PeakToPeak(9, outputs=1),
        spajax.StepMatching(spajax.StateSpace(0.5, 0.5, 1), outputs=0, inputs=0),
    ],
}
POLES = {
    "automatic": {},
    "automatic on a gain": {"gain": np.array([[-1, -1]])},
    "given": {"poles": [0.8] * 4},
    "learned": {"max_order": 6, "learn_poles": True},
}

# In this order a case shares most of its traces with the one before.
CASES = list(itertools.product(SENSING, SPECS, POLES, COSTS))
# Between them, these have each choice at least once.
SAMPLE = [
    ("state", "free", "learned", "h2"),
    ("state", "inequalities", "given", "h2"),
    ("output", "free", "automatic", "mixed"),
    ("output", "equality", "automatic on a gain", "hinf"),
]
# Separate costs take the same path with any specifications, so a few cases cover them.
COSTS["separate"] = {"costs": [spajax.H2Cost(outputs=[0, 2]), spajax.HinfCost(outputs=1, inputs=0)]}
SAMPLE.append(("state", "free", "automatic", "separate"))
CASES += [SAMPLE[-1], ("output", "inequalities", "learned", "separate")]
# Continuous time changes what comes before the solve and after it.
SENSING["continuous"] = SENSING["output"] | {"dt": 0}
POLES["continuous"] = {"poles": [-1.0] * 4, "learn_poles": True}
CASES += [
    ("continuous", "free", "automatic", "mixed"),
    ("continuous", "equality", "continuous", "separate"),
]
# μ has a solver of its own.
COSTS["mu"] = {"costs": [spajax.MuCost(spajax.Block(real=True)), spajax.H2Cost(outputs=0)]}
CASES += [("output", "inequalities", "automatic", "mu"), ("state", "equality", "given", "mu")]


def marked(case):
    if case in SAMPLE:
        return pytest.param(case, marks=pytest.mark.each_jax)
    is_longest = case[:2] == ("output", "inequalities")
    return pytest.param(case, marks=[pytest.mark.slow] + [pytest.mark.sweep] * is_longest)


@pytest.mark.parametrize("case", [marked(case) for case in CASES], ids=", ".join)
def test_a_design_traces_under_jit_vmap_and_grad(case):
    sensing, specs, poles, cost = case

    def achieved(friction):
        A = jnp.array([[1, 0.1], [0, friction]])
        plant = spajax.Plant(A, [0, 0.1], [[0, 0], [0.1, 0]], **SENSING[sensing])
        options = COSTS[cost] | POLES[poles] | {"specs": SPECS[specs], "throw": False}
        return spajax.design(plant, **options).cost

    traced = jax.jit(jax.vmap(jax.grad(achieved))).trace(jnp.array([0.9, 0.8]))
    assert (traced.out_info.shape, traced.out_info.dtype) == ((2,), np.float64)
    if case in SAMPLE or cost == "mu":
        assert_fit_for_a_gpu(traced)
