import control
import jax
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from support import POLES, ROOT, as_control, random_plant, sensed_plant

import spajax
from spajax._analysis.margins import margins_of

ANGLES = np.linspace(0, np.pi, 1500)


def open_loops(design):
    """At the input and the output, in python-control's sign."""
    P, K = design.plant, as_control(design.controller)
    sensors = (np.eye(len(P.A)), 0) if P.Cy is None else (P.Cy, P.Dyu)
    G = control.ss(P.A, P.B, *sensors, 1)
    return -K * G, -G * K


def peak_of_sensitivity(L):
    identity = control.ss([], [], [], np.eye(L.ninputs), 1)
    return control.linfnorm(control.feedback(identity, L), 1e-12)[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [random_plant, sensed_plant])
def test_several_loops_agree_with_python_control(make, seed):
    design = spajax.design(make(seed, 1.2), POLES)
    margins = spajax.stability_margins(design)
    ends = (
        (margins.sensitivity_peak, margins.disk_margin),
        (margins.output_sensitivity_peak, margins.output_disk_margin),
    )
    for (peak, disk), L in zip(ends, open_loops(design), strict=True):
        assert_allclose(peak, peak_of_sensitivity(L), 1e-8)
        on_grid = control.disk_margins(L, ANGLES)[0]
        assert on_grid * (1 - 1e-3) <= disk <= on_grid * (1 + 1e-5)
    assert margins[4:] == (None, None, None) and "single loop" not in str(margins)


def single_loop(G, K):
    """u = K(r − Gu)."""
    G = control.ss(G)
    return spajax.evaluate(spajax.Plant(G.A, G.B, Cy=-G.C, Dyu=-G.D, dt=G.dt), K)


S = control.tf("s")


@pytest.mark.filterwarnings("ignore:stability_margins")
@pytest.mark.parametrize(
    ("G", "K"),
    [
        (1 / (S * (S + 1)), 2.0),
        ((1 - S) / (S + 1) ** 2, 1.5),
        (1 / ((S - 1) * (S + 8)), 14.0),
        ((S + 1) / (S**2 + 0.02 * S + 4), 1.0),
        (1 / (S + 1) ** 2, 0.5),
    ],
    ids=["motor", "inverse response", "unstable", "two crossovers", "no crossover"],
)
def test_a_single_loop_agrees_with_python_control(G, K):
    G = control.c2d(G, 0.1)
    margins = spajax.stability_margins(single_loop(G, K))
    frequencies = np.linspace(1e-3, np.pi / 0.1 * (1 - 1e-9), 8000)
    loop = control.frd(K * G(np.exp(0.1j * frequencies)), frequencies, smooth=True)
    gains, phases, _, _, crossovers, _ = control.stability_margins(loop, returnall=True)
    at_ends = [-1 / (K * G(z).real) for z in (1 + 1e-12, -1)]
    gains = [gain for gain in (*gains, *at_ends) if gain > 1e-6]
    assert_allclose(margins.gain_margin, min(gains, key=lambda gain: abs(np.log(gain))), 1e-4)
    assert_allclose(margins.phase_margin, np.abs(phases).min(initial=np.inf), 1e-3)
    delays = np.radians(phases % 360) / crossovers
    assert_allclose(margins.delay_margin, delays.min(initial=np.inf), 1e-3)
    assert_allclose(margins.disk_margin, control.disk_margins(K * G, frequencies)[0], 1e-4)
    assert_allclose(margins[:2], margins[2:4], 1e-9)

    for samples in (int(min(margins.delay_margin, 9) / 0.1) + k for k in (0, 1)):
        delay = control.ss(control.tf(1, np.eye(1, samples + 1)[0], 0.1))
        radius = np.abs(control.feedback(K * control.ss(G) * delay).poles()).max()
        assert (radius < 1) == (0.1 * samples < margins.delay_margin)


def in_unit(system, unit):
    """The same system, `unit` times as fast."""
    own = control.ss(system)
    return control.ss(unit * own.A, unit * own.B, own.C, own.D, 0)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("G", "K"),
    [
        (1 / (S * (S + 1)), 2 / (S / 9 + 1)),
        ((1 - S) / (S + 1) ** 2, (S + 2) / (2 * S + 1)),
        (1 / ((S - 1) * (S + 8)), 14 * (S + 0.1) / S),
        ((S + 1) / (S**2 + 0.02 * S + 4), 1 / (S / 50 + 1)),
        (1 / S**2, (S + 0.3) / (S / 1e6 + 1)),
    ],
    ids=["motor", "inverse response", "unstable", "two crossovers", "fast pole"],
)
def test_a_plain_continuous_loop_agrees_with_python_control(G, K, unit):
    margins = spajax.stability_margins(in_unit(G, unit), in_unit(K, unit))
    gains, phases, nearest, _, crossovers, _ = control.stability_margins(G * K, returnall=True)
    gains = [gain for gain in gains if 1e-7 < gain < 1e7]
    gain = min(gains, key=lambda gain: abs(np.log(gain)), default=np.inf)
    delay = (np.radians(phases % 360) / crossovers).min() / unit
    assert_allclose(margins[4:], (gain, np.abs(phases).min(), delay), 1e-6)
    assert_allclose(margins.sensitivity_peak, 1 / nearest.min(initial=1), 1e-6)


def test_a_continuous_design_has_the_margins_of_its_parts():
    design = spajax.design(spajax.Plant([[1, 1], [0, 1]], [0, 1], dt=0))
    L = control.ss(design.plant.A, design.plant.B, -design.controller.D, 0)
    margins = spajax.stability_margins(design=design)
    assert_allclose(margins[4:6], control.margin(L)[:2])
    assert margins == spajax.stability_margins(design.plant, design)
    assert_allclose(spajax.stability_margins(L, 1)[4:], margins[4:])


def test_several_continuous_loops_agree_with_python_control():
    G = control.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0)
    margins = spajax.stability_margins(G, np.eye(2))
    assert_allclose(margins.sensitivity_peak, np.hypot(1, 10), 1e-8)
    on_grid = control.disk_margins(G, np.geomspace(1e-3, 1, 500))[0]
    # The proof of μ leaves a slack of 1e-4, on the safe side.
    assert 1 - 2e-4 < margins.disk_margin / on_grid <= 1


def test_a_continuous_loop_whose_gain_never_falls_takes_no_delay():
    G = scipy.signal.lti([1, 3], [1, 1])
    assert [spajax.stability_margins(G, K).delay_margin for K in (1, 2)] == [0, 0]
    assert spajax.stability_margins(G, 0.5).delay_margin > 0


def test_a_plain_sampled_loop_has_negative_feedback():
    G = control.c2d(1 / (S * (S + 1)), 0.1)
    assert_allclose(spajax.stability_margins(G, 2), spajax.stability_margins(single_loop(G, 2)))


@pytest.mark.parametrize(
    ("plant", "controller", "message"),
    [
        (1 / (S - 1), 0.5, "unstable, with a pole at 0.5. It has no margins"),
        (1 / (S - 1), -2, "unstable.* stable with the other sign.* negative"),
        (spajax.Plant(2, 1), 2, "unstable.* stable with the other sign.* no minus sign"),
        (1 / (S - 1), (S - 1) / (S + 1), "unstable, with a pole at 1"),
        (1 / S**2, 4, r"unstable, with a pole at .*2j"),
        (S / (S + 1), 1 / S, "unstable.* It has no margins"),
        ((S + 2) / (S + 1), -1, "ill-posed"),
        (1 / S, control.tf(1, [1, 0], 0.1), "controller is sampled.* continuous"),
        (1 / S, np.eye(2), "an output per control"),
    ],
)
def test_a_loop_with_no_margins_is_told_why(plant, controller, message):
    with pytest.raises(ValueError, match=message):
        spajax.stability_margins(plant, controller)


def test_a_loop_whose_gain_never_falls_takes_no_whole_sample_of_delay():
    """L = 2 + 0.2/z has no crossover."""
    margins = spajax.stability_margins(single_loop(control.ss(0, 1, 0.1, 1, 1), 2))
    assert margins.phase_margin == np.inf
    assert_allclose(margins.delay_margin, (1 + 1 / 1.8) / 2)


def test_one_input_makes_a_single_loop_of_state_feedback():
    design = spajax.design(spajax.Plant([[1, 1], [0, 1]], [0, 1]))
    margins = spajax.stability_margins(design)
    for factor, stable in ((0.99, True), (1.01, False)):
        gain = factor * margins.gain_margin * design.controller.D
        assert (
            np.abs(np.linalg.eigvals(design.plant.A + design.plant.B @ gain)).max() < 1
        ) == stable


def test_saved_margins_are_those_computed_today():
    design = spajax.load(ROOT / "tests" / "data" / "v1_tracking.npz")
    margins = spajax.stability_margins(design)
    assert_allclose(design.robustness, (margins[0], *margins[4:6]), 1e-5)


@pytest.mark.slow
def test_a_network_has_margins():
    design = spajax.load(sorted((ROOT / "tests" / "data").glob("v2_*.npz"))[0])
    A, B = (np.asarray(matrix.todense()) for matrix in (design.network.A, design.network.B))
    L = -as_control(design.controller.to_statespace()) * control.ss(A, B, np.eye(len(A)), 0, 1)
    peak = spajax.stability_margins(design).sensitivity_peak
    assert_allclose(peak, peak_of_sensitivity(L), 1e-8)


def test_an_end_that_is_too_large_is_left_out():
    design = spajax.design(random_plant(0, 1.2), POLES)
    margins = margins_of(design, 7e5)
    assert margins[:2] == spajax.stability_margins(design)[:2] and margins[2:4] == (None, None)
    assert "too large" in str(margins) and set(margins_of(design, 1)) == {None}


def test_only_one_working_design_has_margins():
    design = spajax.evaluate(spajax.Plant(2, 1), 0)
    with pytest.raises(ValueError, match="no working controller"):
        spajax.stability_margins(design)
    with pytest.raises(ValueError, match="batch"):
        spajax.stability_margins(jax.tree.map(lambda leaf: leaf[None], design))
    with pytest.raises(TypeError, match="design is a Plant"):
        spajax.stability_margins(design.plant)
    with pytest.raises(TypeError, match="a controller of its own"):
        spajax.stability_margins(design, 1)
