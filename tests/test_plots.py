import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, impulse

import spajax
from experiments import peers
from spajax._systems.feedback import takes_error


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


def stiff_loop(unit):
    """w = (r, d) and z = (2e, u/2), for 1/(s + 1) under 3/(s/10⁶ + 1), `unit` times as fast."""
    sensors = {"Cy": -1, "Dyw": [1, 0], "Dzw": [[2, 0], [0, 0]]}
    plant = spajax.Plant(-unit, unit, [0, unit], [[-2], [0]], [[0], [0.5]], **sensors, dt=0)
    controller = control.ss(-1e6 * unit, 1e6 * unit, 3, 0)
    return spajax.evaluate(plant, controller, h2=0, hinf=1)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_continuous_plots_span_slow_and_fast_modes(unit):
    design = stiff_loop(unit)
    step, sensitivity, gains, poles, *_ = design.plot().axes
    times, effort = spajax.plot_step(design, outputs=1, inputs=0).lines[0].get_data()
    t = times * unit
    assert (np.diff(t) > 0).all() and t[1] < 1e-7 and 1 < t[-1] < 3
    assert_allclose(effort, 0.375 + 1.125 * np.exp(-4 * t) - 1.5 * np.exp(-1e6 * t), atol=1e-4)
    assert step.get_xscale() == poles.get_xscale() == "symlog"

    lines = {line.get_label(): line.get_ydata() for line in sensitivity.lines}
    s = 1j * sensitivity.lines[0].get_xdata() / unit
    assert s[0].imag < 1 and s[-1].imag > 1e6
    assert_allclose(lines["S"], abs(1 / (1 + 3 / (s + 1) / (s / 1e6 + 1))), 1e-8)
    assert_allclose([lines["1/W1"], 0.25 * lines["1/W2"]], 0.5)
    assert_allclose(gains.lines[0].get_ydata().max(), design.hinf_norm, 1e-3)


def test_a_continuous_response_can_be_drawn_at_given_times():
    design = stiff_loop(1)
    times, error = spajax.plot_impulse(design, outputs=0, inputs=1, dt=0.1).lines[0].get_data()
    assert_allclose(np.diff(times), 0.1)
    assert_allclose(error, -2 * np.exp(-4 * times), 1e-4)
    assert len(spajax.plot_step(design, steps=7).lines[0].get_xdata()) == 7
    assert spajax.plot_impulse(design).get_yscale() == "symlog"
    failed = spajax.evaluate(design.plant, control.ss(-1, 1, -3, 0), h2=0, hinf=1)
    assert "does not stabilize" in failed.plot().axes[5].texts[0].get_text()


def test_noise_beside_a_disturbance_is_no_reference():
    plant = spajax.Plant(0.5, 1, [0, 1], Cy=1, Dyw=[1, 0])
    assert not takes_error(plant) and takes_error(stiff_loop(1).plant)


def test_a_failed_design_has_an_overview_but_no_loop():
    design = spajax.evaluate(spajax.Plant(2, 1), 0)
    assert "does not stabilize" in design.plot().axes[5].texts[0].get_text()
    with pytest.raises(ValueError, match="no working controller"):
        spajax.plot_sensitivity(design)
