import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spajax

LIMITS = {"step": 2, "max_input": 8, "overshoot": 0.45, "settling_time": 2.5, "max_order": 4}


def sampled(numerator, denominator):
    return control.c2d(control.tf(numerator, denominator), 0.1)


def loop_of(G, design):
    K = design.controller.to_control()
    return (
        control.ss(G) * K,
        control.feedback(control.ss(G) * K),
        control.feedback(K, control.ss(G)),
    )


@pytest.mark.parametrize(
    "G",
    [
        sampled([3], [1, 2, 0]),
        sampled([-2], [1, 0, 0]),
        sampled([4], [1, 0.2, 4]),
        sampled([-0.3, 2], [1, 3, 2]),
        sampled([6], [1, 3, -0.5]),
        sampled([0.2, 1, 2], [1, 3, 2]),
    ],
    ids=["motor", "double integrator", "resonance", "inverse response", "unstable", "feedthrough"],
)
def test_limits_hold_on_the_real_loop(G):
    design = spajax.design_tracking(G, **LIMITS)
    open_loop, to_output, to_input = loop_of(G, design)
    times = 0.1 * np.arange(2000)
    y, u = (control.step_response(system, times).outputs for system in (to_output, to_input))
    assert design.controller.order <= 4 and design.controller.dt == 0.1
    assert np.abs(to_output.poles()).max() < 0.97
    assert 2 * np.abs(u).max() <= 8 * (1 + 1e-7) and y.max() <= 1.45 + 1e-7
    assert np.abs(y[25:] - 1).max() <= 0.02 + 1e-7
    assert_allclose(y[-1], 1, 1e-9)

    peak, gain, phase = design.robustness
    assert_allclose(peak, control.linfnorm(1 - to_output, 1e-10)[0], 1e-5)
    assert peak < 2 and "sensitivity" in str(design)
    if np.isfinite(gain):
        inside, outside = (
            control.feedback(float(gain) ** k * open_loop).poles() for k in (0.99, 1.01)
        )
        assert np.abs(inside).max() < 1 < np.abs(outside).max()
    L = open_loop(np.exp(1j * np.linspace(1e-4, np.pi, 100_000)))
    crossings = L[np.flatnonzero(np.diff(np.abs(L) > 1))]
    assert_allclose(
        phase, np.min(180 - np.abs(np.angle(crossings, deg=True)), initial=np.inf), atol=0.05
    )


@pytest.mark.slow
def test_integral_action_with_no_limits():
    design = spajax.design_tracking(sampled([3], [1, 2, 0]), integral_action=True, max_order=3)
    assert np.abs(design.controller.poles - 1).min() < 1e-9
    assert design.robustness.sensitivity_peak < 2


@pytest.mark.slow
def test_limits_out_of_reach(monkeypatch):
    monkeypatch.setattr("spajax._recipes.placement._EVALUATIONS", 12)
    with pytest.raises(
        spajax.DesignError, match="one may exist.*SettlingTime.*max_order"
    ) as raised:
        spajax.design_tracking(sampled([3], [1, 2, 0]), **LIMITS | {"settling_time": 0.2})
    assert raised.value.design.margins.min() < 0


@pytest.mark.parametrize(
    ("G", "options", "message"),
    [
        (control.tf(1, [1, 1]), {}, "G is not a discrete-time system"),
        (spajax.StateSpace(0.5, [1, 1], 1), {}, "single loop"),
        (control.tf([1, -1], [1, -0.5, 0], 1), {}, "zero at z = 1"),
        (spajax.StateSpace(np.diag([0.5, 2]), [1, 1], [1, 0]), {}, "not detectable.* 2"),
        (sampled([3], [1, 2, 0]), {"max_order": 1}, "max_order is 1"),
        (sampled([3], [1, 2, 0]), {"step": 0}, "step is 0"),
        (sampled([3], [1, 2, 0]), {"max_input": -1}, "max_input is -1"),
        (sampled([3], [1, 2, 0]), {"settling_time": 1e9}, "size limit"),
    ],
)
def test_bad_requests(G, options, message):
    with pytest.raises(ValueError, match=message):
        spajax.design_tracking(G, **options)
