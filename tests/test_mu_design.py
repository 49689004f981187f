"""Designs with a `MuCost`. Most share one small plant, and so their programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT
from uncertain_support import assert_holds_for_samples

import spajax
from experiments import peers, uncertain
from spajax import Block, MuCost, StateSpace

COSTS = [MuCost(Block())]
slow, sweep = pytest.mark.slow, pytest.mark.sweep


def lag(pole=0.9):
    G, W1, error = StateSpace(pole, 0.1, 1), StateSpace(0.99, 1, 0.05, 0.4), (0.5, 1, -0.3, 0.9)
    return spajax.Plant.mixed_sensitivity(G, W1, 0.1, input_error=StateSpace(*error))


def loop_of(design):
    return StateSpace(*peers.closed(design.plant, design.controller), design.plant.dt)


def assert_as_reported(design, blocks):
    peak = uncertain.slicot_peak(loop_of(design), blocks, 200)
    assert design.success and peak <= design.norms[0] <= peak * 1.002
    assert_holds_for_samples(loop_of(design), blocks, design.norms[0])


@pytest.fixture(scope="module")
def design():
    return spajax.design(lag(), costs=COSTS, max_steps=5_000)


@slow
def test_the_cost_is_the_proven_bound_of_the_controller(design):
    assert_as_reported(design, [Block()])
    # A search to tol=1e-9 reaches 0.6352.
    assert design.cost == design.norms[0] < 0.636
    assert design.lower_bound == 0 and 0 < design.global_lower_bound < design.cost
    text = str(design)
    assert "not convex" in text and "proven" in text and "attains" in text and "gap" not in text


@slow
def test_a_design_is_evaluated_saved_reduced_and_exported(design, tmp_path):
    assert_allclose(spajax.evaluate(lag(), design, costs=COSTS).cost, design.cost, 1e-5)
    spajax.save(design, tmp_path / "k.npz")
    assert np.load(tmp_path / "k.npz")["version"] == 5
    loaded = spajax.load(tmp_path / "k.npz")
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, design))
    reduced = spajax.reduce_controller(loaded)
    assert reduced.controller.order < 8 and reduced.cost <= 1.01 * design.cost
    assert_as_reported(reduced, [Block()])
    spajax.export_c(reduced, tmp_path / "k.h")
    assert "_step(" in (tmp_path / "k.h").read_text()
    A, B, C, D = peers.arrays(design.controller)
    assert spajax.evaluate(lag(), StateSpace(A, B, -C, -D), costs=COSTS).cost == np.inf


@slow
def test_the_first_file_of_version_5_opens():
    design = spajax.load(ROOT / "tests/data/v5_mu.npz")
    assert design.plant.dt == 0 and design.plant.blocks == (Block(real=True),)
    assert_allclose(uncertain.slicot_peak(loop_of(design), design.plant.blocks), design.cost, 2e-3)


@slow
def test_progress_and_a_start(design, capsys):
    resumed = spajax.design(lag(), costs=COSTS, start=design, max_steps=500, progress=True)
    assert resumed.cost <= design.cost and "100%" in capsys.readouterr().err
    assert jax.tree.map(jnp.shape, resumed) == jax.tree.map(jnp.shape, design)


@slow
@sweep
def test_the_overview_shows_mu(design):
    assert "Structured singular value" in [ax.get_title() for ax in design.plot().axes]


@slow
@sweep
def test_one_full_block_reaches_the_convex_optimum_under_limits():
    """There μ is the H∞ norm."""
    channels = {"outputs": 0, "inputs": 0}
    specs = [spajax.HinfBound(0.6, outputs=[1, 2], inputs=1), spajax.DCGain(0, outputs=1, inputs=1)]
    effort = spajax.H2Cost(0.1, outputs=2)
    ours = spajax.design(lag(), costs=[MuCost(Block(), **channels), effort], specs=specs)
    convex = spajax.design(lag(), costs=[spajax.HinfCost(**channels), effort], specs=specs)
    assert_allclose(ours.cost, convex.cost, 1e-2)
    assert ours.margins[0] >= 0 and abs(ours.margins[1]) < 1e-9
    tight = [spajax.HinfBound(0.1, outputs=[1, 2], inputs=1), specs[1]]
    missed = spajax.design(lag(), costs=ours._terms.costs, specs=tight, throw=False)
    assert missed.status == spajax.Status.SPECIFICATIONS_NOT_MET and missed.margins[0] < 0


@slow
@sweep
def test_given_poles_stay_unless_they_are_learned():
    poles = [0.2, 0.5, 0.8]
    fixed, learned = (
        spajax.design(lag(), poles, costs=COSTS, learn_poles=k) for k in (False, True)
    )
    assert_allclose(np.sort(fixed.poles.real), poles)
    assert learned.cost < 0.998 * fixed.cost


@slow
@sweep
def test_the_cost_batches_and_has_a_derivative():
    def cost(pole):
        return spajax.design(lag(pole), costs=COSTS, throw=False).cost

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(cost)))(jnp.array([0.9, 0.8]))
    assert_allclose(values, [cost(0.9), cost(0.8)], 1e-3)
    assert_allclose(slopes[0], (cost(0.91) - cost(0.89)) / 0.02, 0.1)


@slow
@sweep
@pytest.mark.parametrize(
    ("build", "order", "best"),
    [
        (uncertain.column, 18, 0.972),
        (uncertain.himat, 28, 0.94),
        (uncertain.uncertain_spring, 13, 0.91),
    ],
)
def test_published_problems(build, order, best):
    plant = build()
    design = spajax.design(plant, costs=[MuCost(plant.blocks)], max_order=order)
    assert design.cost < best and design.controller.order <= order
    assert_as_reported(design, plant.blocks)


@slow
@sweep
def test_state_feedback_holds_for_every_value_of_a_parameter():
    def build(a):
        return spajax.Plant([[0.5, 0.2], [0, a]], [0, 1], 0.2 * np.eye(2))

    plant = spajax.Plant.from_parameters(build, {"a": (0.8, 1.2)})
    design = spajax.design(plant, costs=[MuCost(plant.blocks)])
    assert design.cost < 1
    for a in np.linspace(0.8, 1.2, 9):
        assert peers.cost(peers.closed(build(a), design.controller), 0, 1) <= design.cost


@slow
@sweep
def test_the_controller_has_no_derivative():
    def gain(pole):
        return spajax.design(lag(pole), costs=COSTS, throw=False).controller.D[0, 0]

    with pytest.raises(NotImplementedError, match="only the cost"):
        jax.jit(jax.grad(gain)).trace(0.9)


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (lag(), {"costs": [MuCost(Block(3))]}, "blocks take 3 outputs.*has 3 and 2"),
        (lag(), {"specs": COSTS}, "Pass it in costs"),
        (spajax.Plant(np.eye(401), np.ones(401), np.ones(401), np.ones(401)), {}, "401 states"),
    ],
)
def test_bad_input(plant, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        spajax.design(plant, **{"costs": COSTS} | options)
