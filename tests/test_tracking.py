import control
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from support import at

import spajax
from spajax._recipes.tracking import _as_delayed
from spajax._systems.convert import as_system, without_delay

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


@pytest.mark.slow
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
        (control.tf(1, [1, 1]), {}, "G is continuous.* Sample it"),
        (spajax.StateSpace(0.5, [1, 1], 1), {}, "single loop"),
        (control.tf([1, -1], [1, -0.5, 0], 1), {}, "zero at z = 1"),
        (spajax.StateSpace(np.diag([0.5, 2]), [1, 1], [1, 0]), {}, "not detectable.* 2"),
        (sampled([3], [1, 2, 0]), {"max_order": 1}, "max_order is 1"),
        (sampled([3], [1, 2, 0]), {"step": 0}, "step is 0"),
        (sampled([3], [1, 2, 0]), {"max_input": -1}, "max_input is -1"),
        (sampled([3], [1, 2, 0]), {"settling_time": 1e9}, "size limit"),
        (sampled([3], [1, 2, 0]), {"delay": 201}, "delay is 201"),
        (sampled([3], [1, 2, 0]), {"delay": 30, "max_order": 6}, "max_order is 6.* from 32"),
        (sampled([3], [1, 2, 0]), {"delay": 30, "settling_time": 2}, "dead time of 3 is over"),
        (sampled([3], [1, 2, 0]), {"delay": 2.5, "settling_time": 0.24}, "time of 0.25 is over"),
        (control.tf(1, [1, 0.5], 1), {"delay": 2.5}, "pole at z = -0.5.*continuous G with dt"),
        (control.tf(1, np.eye(1, 203)[0], 1), {}, "201 samples of dead time"),
    ],
)
def test_bad_requests(G, options, message):
    with pytest.raises(ValueError, match=message):
        spajax.design_tracking(G, **options)


@pytest.mark.slow
def test_settling_within_a_short_delay_ends_with_the_closest_design():
    with pytest.raises(spajax.DesignError, match="closest misses") as raised:
        spajax.design_tracking(control.tf(1, [1, -0.5, 0, 0], 1), settling_time=1, max_order=3)
    assert raised.value.design.status == spajax.Status.SPECIFICATIONS_NOT_MET


def register(samples):
    return control.ss(np.eye(samples, k=-1), np.eye(samples, 1), np.eye(samples)[-1:], 0, 0.1)


def forms_of_delay(G, samples):
    polynomials = G * control.tf(1, np.eye(1, samples + 1)[0], 0.1)
    at_input = control.ss(G) * register(samples)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=at_input.A.shape))[0]
    yield at_input
    yield register(samples) * control.ss(G)
    yield register(3) * control.ss(G) * register(samples - 3)
    yield control.similarity_transform(at_input, rotation)
    yield polynomials
    yield scipy.signal.dlti(polynomials.num[0][0], polynomials.den[0][0], dt=0.1)


@pytest.mark.parametrize("samples", [5, 200])
@pytest.mark.parametrize(
    "G",
    [sampled([2], [0.05, 1]), sampled([1], [1, 1, 0]), sampled([-1, 1], [1, 3, 2.9, -0.1])],
    ids=["fast", "integrator", "unstable"],
)
def test_dead_time_is_found_in_any_form(G, samples):
    z = np.exp(0.02j)
    for form in forms_of_delay(G, samples):
        system, factored = without_delay(form)
        process = _as_delayed(as_system(system, "G"), factored)
        assert (len(process.core.A), process.samples) == (len(G.poles()), samples)
        assert_allclose(at(process.whole(), z), G(z) / z**samples, 1e-8)


def held_late(flow, delay):
    """The modified z-transform, from a hold of 100 short steps in each sample."""
    A, B, C, D = control.ssdata(control.c2d(control.ss(flow), 1e-3))
    powers = [np.linalg.matrix_power(A, k) for k in range(101)]
    ahead = round(-delay % 1 * 100)
    direct = D + C @ sum(powers[:ahead]) @ B
    early = control.ss(powers[100], sum(powers[:100]) @ B, C @ powers[ahead], direct, 0.1)
    return early * register(int(np.ceil(delay)))


@pytest.mark.parametrize("delay", [0.01, 2.5, 7.99])
@pytest.mark.parametrize(
    "flow", [control.tf(3, [1, 2, 0]), control.tf([1, 2, 9], [1, -1, 30])], ids=["motor", "direct"]
)
def test_a_fraction_of_a_sample_is_exact(flow, delay):
    G, z = spajax.zoh(flow, 0.1), np.exp(0.7j)
    for known in (None, as_system(flow, "G")):
        process = _as_delayed(G, delay, known)
        assert (len(process.core.A), process.samples) == (2, np.ceil(delay))
        assert_allclose(at(process.whole(), z), held_late(flow, delay)(z), 1e-9)


def check_with_dead_time(G, design, overshoot, settling_time):
    _, to_output, _ = loop_of(G, design)
    y = control.step_response(to_output, 0.1 * np.arange(3000)).outputs
    assert np.abs(to_output.poles()).max() < 1 and y.max() <= 1 + overshoot + 1e-7
    assert np.abs(y[round(settling_time / 0.1) :] - 1).max() <= 0.02 + 1e-7
    peak = np.abs(1 - to_output(np.exp(1j * np.geomspace(1e-3, np.pi, 3000)))).max()
    assert_allclose(design.robustness.sensitivity_peak, peak, 1e-3)


@pytest.mark.slow
@pytest.mark.sweep
def test_dead_time_as_an_argument_with_integral_action():
    G, limits = sampled([1], [1, 0]), {"overshoot": 0.7, "settling_time": 25}
    design = spajax.design_tracking(G, delay=26, integral_action=True, max_order=31, **limits)
    check_with_dead_time(control.ss(G) * register(26), design, **limits)
    assert design.controller.order == 31 and np.abs(design.controller.poles - 1).min() < 1e-8


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("delay", [2.01, 2.5, 2.99])
def test_tracking_with_a_fraction_of_a_sample(delay):
    flow, limits = control.tf(3, [1, 2, 0]), {"overshoot": 0.1, "settling_time": 3}
    for G, dt in ((spajax.zoh(flow, 0.1), None), (flow, 0.1)):
        design = spajax.design_tracking(G, delay=delay, dt=dt, **limits)
        check_with_dead_time(held_late(flow, delay), design, **limits)


@pytest.mark.slow
@pytest.mark.sweep
def test_the_longest_dead_time():
    G, limits = register(200) * sampled([2], [1.2, 1]), {"overshoot": 0.05, "settling_time": 22.5}
    check_with_dead_time(G, spajax.design_tracking(G, **limits), **limits)


@pytest.mark.slow
@pytest.mark.sweep
def test_a_response_much_faster_than_the_plant_keeps_its_mode():
    G, limits = register(26) * sampled([2], [1.2, 1]), {"overshoot": 0.01, "settling_time": 2.8}
    check_with_dead_time(G, spajax.design_tracking(G, **limits), **limits)
    gentle = spajax.design_tracking(G, overshoot=0.05, settling_time=4.2)
    assert spajax.stability_margins(gentle).delay_margin > 0.5


def test_a_short_delay_is_also_tried_as_states(monkeypatch):
    tried, failed = [], spajax.evaluate(spajax.Plant(2, 1), 0)

    def place_poles(G, dt, limits, order, *, patience):
        tried.append((len(G.core.A), G.samples, order + G.samples, patience))
        return failed

    monkeypatch.setattr("spajax._recipes.tracking.place_poles", place_poles)
    spajax.design_tracking(sampled([2], [1, 1]), delay=3, max_order=12, throw=False)
    assert tried == [(1, 3, 8, 1), (4, 0, 8, 1), (4, 0, 12, 4), (1, 3, 12, 4)]
