import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, impulse

import spajax
from experiments import peers


def fixture(name):
    return spajax.load(ROOT / "tests" / "data" / f"v1_{name}.npz")


def test_plots_draw_the_design_on_given_axes():
    design = fixture("specifications")
    axes = design.plot().axes
    assert len(axes) == 6 and axes[0].collections and axes[1].collections
    axes[0].clear()
    assert spajax.plot_step(design, axes[0], outputs=1, inputs=0, steps=30) is axes[0]
    step = impulse(peers.closed(design.plant, design.controller), 30).cumsum(0)
    assert_allclose(axes[0].lines[0].get_ydata(), step[:, 1, 0], atol=1e-9)
    assert_allclose(
        spajax.plot_singular_values(design).lines[0].get_ydata().max(), design.hinf_norm, 1e-3
    )
    learned = fixture("learned")
    assert_allclose(
        spajax.plot_poles(learned).lines[1].get_xdata(), learned.stats.learning.poles[:, 0].real
    )
    assert_allclose(spajax.plot_convergence(learned).lines[0].get_ydata()[-1], learned.cost)


def test_no_legend_covers_a_panel_or_leaves_the_page():
    figure = fixture("tracking").plot()
    figure.canvas.draw()
    for ax in figure.axes[:5]:
        box = ax.get_legend().get_window_extent()
        assert not any(box.overlaps(other.bbox) for other in figure.axes[:5])
        assert box.x1 <= figure.bbox.x1
    ax = spajax.plot_poles(fixture("tracking"), plt.subplots()[1])
    assert ax.get_legend().get_window_extent().x1 <= ax.bbox.x1


def test_the_overview_shows_small_channels_and_spikes():
    """A slow state and a small, fast one."""
    plant = spajax.Plant(np.diag([0.999, 0]), [0, 1], [1, 1e-3], np.eye(2))
    design = spajax.evaluate(plant, np.zeros((1, 2)))
    ax = design.plot().axes[1]
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert lines["w0 → z0"].max() == 1 and lines["w0 → z1 ×1000"].max() == pytest.approx(1)
    start, second = ax.transData.transform([(0, 0), (2, 0)])[:, 0]
    assert second - start > 0.1 * ax.bbox.width
    assert spajax.plot_impulse(design, outputs=0).get_xscale() == "linear"


def test_each_round_of_the_convergence_plot_stands_apart():
    design = fixture("specifications")
    ax = spajax.plot_convergence(design)
    cost, bound = ax.transData.transform([(0, design.cost), (0, design.lower_bound)])[:, 1]
    assert design.lower_bound > (1 - 1e-4) * design.cost
    assert cost - bound > 0.05 * ax.bbox.height


def test_weights_are_found_in_a_plant_with_several_loops():
    G = spajax.StateSpace(np.diag([0.5, 0.2]), [[1, 2], [0, 1]], np.eye(2), np.eye(2))
    lag = spajax.StateSpace(0.9, 1, 0.1)
    plant = spajax.Plant.mixed_sensitivity(G, [2, 3], [4, 5], lag)
    ax = spajax.plot_sensitivity(spajax.evaluate(plant, 0.1 * np.eye(2)))
    lines = {line.get_label(): line for line in ax.lines}
    z = np.exp(1j * lines["T"].get_xdata())
    for name, expected in (("1/W1", 1 / 2), ("1/W2", 1 / 4), ("1/W3", 10 * abs(z - 0.9))):
        assert_allclose(lines[name].get_ydata(), expected, 1e-9)


def test_a_failed_design_has_an_overview_but_no_loop():
    design = spajax.evaluate(spajax.Plant(2, 1), 0)
    assert "does not stabilize" in design.plot().axes[5].texts[0].get_text()
    with pytest.raises(ValueError, match="no working controller"):
        spajax.plot_sensitivity(design)
