import control
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose
from support import as_control, assert_fit_for_a_gpu, at, random_matrices

import spajax

S, DT, Z = control.tf("s"), 0.05, np.exp(0.3j)
G, W1, W3 = 2 / ((S + 1) * (0.3 * S + 1)), (S / 2 + 2) / (S + 0.02), (S + 3) / (0.1 * S + 6)


def held(system):
    return control.c2d(control.ss(system), DT)


def bilinear(system):
    return control.c2d(control.ss(system), DT, "tustin")


def response(plant, z=Z):
    """From (w, u) to (z, y)."""
    B, C = np.hstack([plant.Bw, plant.B]), np.vstack([plant.C, plant.Cy])
    D = np.block([[plant.Dzw, plant.D], [plant.Dyw, plant.Dyu]])
    return C @ np.linalg.solve(z * np.eye(len(plant.A)) - plant.A, B) + D


@pytest.mark.parametrize("prewarp", [None, 0, 7.0])
def test_tustin_is_python_controls_in_any_units(prewarp):
    m, units = random_matrices(0, 3), np.array([1e-12, 1, 1e9])
    A, B, C = m["A"] * units[:, None] / units, m["B"] * units[:, None], m["C"] / units
    sampled = spajax.tustin((A, B, C, m["D"]), 0.3, prewarp)
    flow = control.ss(m["A"], m["B"], m["C"], m["D"])
    expected = control.c2d(flow, 0.3, "tustin", prewarp_frequency=prewarp or None)
    assert_allclose(sampled.A, expected.A * units[:, None] / units, 1e-11)
    assert_allclose(sampled.B, expected.B * units[:, None], 1e-11)
    assert_allclose(sampled.C, expected.C / units, 1e-11)
    assert_allclose(sampled.D, expected.D, 1e-11)
    assert_allclose(sampled.frequency_response(prewarp or 0), flow(1j * (prewarp or 0)), 1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((W1, 0.1, 32), "prewarp is 32.*Nyquist"),
        ((W1, 0.1, -1), "prewarp is -1"),
        ((held(G), 0.1), "already discrete"),
        (((20, 1, 1), 0.1), "sends to infinity"),
        ((S + 1, 0.1), "Make it proper"),
    ],
)
def test_what_tustin_refuses(arguments, message):
    with pytest.raises(ValueError, match=message):
        spajax.tustin(*arguments)


def test_a_single_loop_in_any_form():
    g, w1, w3 = held(G)(Z), bilinear(W1)(Z), bilinear(W3)(Z)
    expected = [[w1, -w1 * g], [0, 0.3], [0, w3 * g], [1, -g]]
    in_scipy = scipy.signal.lti(G.num[0][0], G.den[0][0])
    for plant in (
        spajax.Plant.mixed_sensitivity(G, W1, 0.3, W3, dt=DT),
        spajax.Plant.mixed_sensitivity(held(G), W1, control.tf(0.3, 1), bilinear(W3)),
        spajax.Plant.mixed_sensitivity(
            in_scipy, control.ssdata(W1), [[0.3]], W3, dt=np.float32(DT)
        ),
    ):
        assert plant.dt == DT and len(plant.A) == 4
        assert_allclose(response(plant), expected, atol=1e-11)
    only = spajax.Plant.mixed_sensitivity(2, W3=W3, dt=DT)
    assert_allclose(response(only), [[0, 2 * w3], [1, -2]], atol=1e-12)


def test_several_loops():
    m = random_matrices(0, 1, m=3)
    process, mixing = control.ss(m["A"], m["B"], m["C"], m["D"]), np.array([[1.0, 2, 3]])
    g, w1, w3 = held(process)(Z), bilinear(W1)(Z), bilinear(W3)(Z)
    for weights, (first, second, third) in (
        ((W1, [1, 2], mixing), (w1 * np.eye(3), np.diag([1, 2]), mixing)),
        (([W1, 2, W3], 3, W3), (np.diag([w1, 2, w3]), 3 * np.eye(2), w3 * np.eye(3))),
    ):
        plant = spajax.Plant.mixed_sensitivity(process, *weights, dt=DT)
        from_u = np.vstack([-first @ g, second, third @ g, -g])
        from_w = np.vstack([first, np.zeros((2 + len(third), 3)), np.eye(3)])
        assert_allclose(response(plant), np.hstack([from_w, from_u]), atol=1e-11)


@pytest.mark.parametrize(
    ("arguments", "dt", "message"),
    [
        ((G, held(W1)), None, "W1 is sampled with dt=0.05, but the plant is continuous"),
        ((held(G), W1), 0, "G is sampled with dt=0.05, but dt is 0"),
        ((G,), DT, "all None"),
        ((held(G), W1), 0.1, "G has sample time"),
        ((G, held(W1)), 0.1, "W1 has sample time"),
        ((G, W1, np.eye(2)), DT, "W2 has 2 inputs.*each input of G"),
        ((G, S + 1), DT, "W1 has no state-space form"),
        ((G, W1, 1, S**3), None, "W3·G is improper in row 0"),
        ((G + 1e-6, W1, 1, S), DT, "W3·G is improper"),
        ((held(G), W1, 1, S), None, "W3 is improper and continuous, but G is discrete"),
        ((G, np.nan), DT, "W1 holds NaN"),
    ],
)
def test_bad_problems(arguments, dt, message):
    with pytest.raises(ValueError, match=message):
        spajax.Plant.mixed_sensitivity(*arguments, dt=dt)


@pytest.mark.parametrize(
    ("process", "options", "message"),
    [
        (G, {"delay": 2}, "loop is continuous. Pass dt"),
        (G, {"delay": -1, "dt": DT}, "delay is -1"),
        (G, {"delay": [1, 2], "dt": DT}, "delay has shape"),
        (G, {"Wd": np.eye(2)}, "Wd has 2 outputs.*each input of G"),
        (control.tf(1, [1, 0.5], DT), {"delay": 0.5}, "pole at z = -0.5.*continuous G with dt"),
        (held(1 / (1e-3 * S + 1)), {"delay": 0.5}, "do not tell what happens between"),
    ],
)
def test_bad_options(process, options, message):
    with pytest.raises(ValueError, match=message):
        spajax.Plant.mixed_sensitivity(process, W1, **options)


@pytest.mark.parametrize("dt", [None, DT])
def test_a_disturbance_at_the_input(dt):
    process, Wd = G + 0.5, 1 / (S + 4) + 0.2
    plant = spajax.Plant.mixed_sensitivity(process, W1, 0.3, W3, Wd=Wd, dt=dt)
    g = (held(process) if dt else process)(Z)
    w1, w3, wd = ((bilinear(own) if dt else own)(Z) for own in (W1, W3, Wd))
    y = np.array([0, g * wd, g])
    e = np.eye(3)[0] - y
    assert plant.dt == (dt or 0) and len(plant.A) == 5
    assert_allclose(response(plant), [w1 * e, [0, 0, 0.3], w3 * y, e], atol=1e-11)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_an_improper_weight_adds_only_its_poles(unit):
    s = unit * S
    process, weight = 2 / s / (0.3 * s + 1), (s + 1) * (s**2 + s + 4) / (s + 50)
    zeros, poles = weight.zeros(), weight.poles()
    in_scipy = scipy.signal.ZerosPolesGain(zeros, poles, unit**2)
    for own in (weight, [weight], in_scipy):
        plant = spajax.Plant.mixed_sensitivity(process, W3=own)
        assert len(plant.A) == 3
        assert_allclose(response(plant, Z / unit)[0, 1], (weight * process)(Z / unit), 1e-9)
    sampled = spajax.Plant.mixed_sensitivity(process, W3=weight, dt=DT * unit)
    product = 2 / S / (0.3 * S + 1) * (S + 1) * (S**2 + S + 4) / (S + 50)
    assert_allclose(response(sampled)[0, 1], held(product)(Z), 1e-9)


def test_a_fast_pole_in_an_improper_weight_costs_no_accuracy():
    weight = S**3 / (1e-5 * S + 1)
    plant = spajax.Plant.mixed_sensitivity(G, W3=weight)
    assert_allclose(response(plant)[0, 1], (weight * G)(Z), 1e-9)


def test_improper_weights_on_several_outputs():
    process = control.combine_tf([[G], [G + 1 / (S + 2) ** 3]])
    # Only the difference of the outputs falls fast enough for the last row.
    full = control.combine_tf([[S**2 / (S + 5), 1 / (S + 5)], [S**3, -(S**3)]])
    lagged = control.combine_tf([[S, 0], [S**4 / (S + 5), -(S**4) / (S + 5)]])
    shared = control.combine_tf([[k * S**3 / (S + 9) for k in row] for row in ((1, 2), (3, 4))])
    for weight, value, states in (
        (S**2, Z**2 * np.eye(2), 5),
        ([S, W3], np.diag([Z, W3(Z)]), 6),
        (full, full(Z), 6),
        (lagged, lagged(Z), 6),
        (shared, shared(Z), 7),
    ):
        plant = spajax.Plant.mixed_sensitivity(process, W3=weight)
        assert len(plant.A) == states
        assert_allclose(response(plant)[:2, 2:], value @ process(Z), 1e-8)
    assert not spajax.Plant.mixed_sensitivity(process, W3=[S, W3]).D.any()
    with pytest.raises(ValueError, match="improper in row 1"):
        spajax.Plant.mixed_sensitivity(process, W3=[S, S**3])


@pytest.mark.parametrize("delay", [0.3, 2.5, 0.15 / DT])
def test_dead_time_is_exact_under_the_hold(delay):
    process = G + 0.5
    times = DT * (np.arange(12) - round(delay, 9))
    A, B, C, D = control.ssdata(process)
    steps = [C @ np.linalg.solve(A, scipy.linalg.expm(A * t) - np.eye(2)) @ B + D for t in times]
    for own in (process, held(process)):
        P = spajax.Plant.mixed_sensitivity(own, 1, delay=delay, dt=DT)
        assert len(P.A) == 2 + np.ceil(round(delay, 9))
        y = -scipy.signal.dstep((P.A, P.B, P.Cy, P.Dyu, DT), n=12)[1][0]
        assert_allclose(y.ravel(), np.ravel(steps) * (times >= 0), atol=1e-12)


def test_an_improper_weight_and_a_delay_are_differentiable_in_the_process():
    def entries(pole):
        P = spajax.Plant.mixed_sensitivity((-pole, 1, 2), W3=S / 3, delay=0.25, dt=DT)
        return P.B[0, 0], P.C[0, 0]

    slopes = jax.jit(jax.jacfwd(entries))
    late = 0.75 * DT
    expected = (late * np.exp(-2 * late) - (1 - np.exp(-2 * late)) / 2) / 2
    assert_allclose(slopes(2.0), [expected, -2 / 3], 1e-9)
    assert_fit_for_a_gpu(slopes.trace(2.0))


def weighted_loop(design):
    """(W1·S, W2·KS) from python-control."""
    K, one = as_control(design.controller), control.ss([], [], [], 1, 1)
    process, weight = as_control(held(G)), as_control(bilinear(W1))
    return control.append(weight, 0.3 * K) * np.ones((2, 1)) * control.feedback(one, process * K)


@pytest.mark.filterwarnings("ignore:connect.. is deprecated")
def test_the_peak_is_achieved_and_no_worse_than_slicots():
    design = spajax.design(spajax.Plant.mixed_sensitivity(G, W1, 0.3, dt=DT), h2=0, hinf=1)
    assert_allclose(design.cost, control.linfnorm(weighted_loop(design), 1e-10)[0], 1e-6)
    # Tustin's rule keeps the norm, so the discrete problem has a continuous twin.
    A, B, C, D = control.ssdata(held(G))
    inverse = np.linalg.inv(np.eye(2) + A)
    twin = control.ss(
        2 / DT * inverse @ (A - np.eye(2)), inverse @ B, 4 / DT * C @ inverse, D - C @ inverse @ B
    )
    best = control.mixsyn(twin, W1, control.tf(0.3, 1))[2][0]
    assert_allclose(design.cost, best, 1e-3)

    lines = {line.get_label(): line for line in spajax.plot_sensitivity(design).lines}
    z = np.exp(1j * DT * lines["S"].get_xdata())
    L = held(G)(z) * as_control(design.controller)(z)
    expected = {"S": 1 / (1 + L), "T": L / (1 + L), "KS": L / held(G)(z) / (1 + L)}
    expected |= {"1/W1": 1 / bilinear(W1)(z), "1/W2": 1 / 0.3 + 0 * z}
    assert set(lines) == set(expected)
    for name, values in expected.items():
        assert_allclose(lines[name].get_ydata(), np.abs(values), 1e-6)
    assert design.plot().axes[1].get_title() == "Sensitivities"


@pytest.mark.slow
def test_mixed_costs_and_specifications():
    plant = spajax.Plant.mixed_sensitivity(G, W1, 0.3, dt=DT)
    limit = spajax.StepBounds(-0.3 * 1.2, 0.3 * 1.2, outputs=1)
    design = spajax.design(plant, spajax.spiral(4), h2=1, hinf=1, specs=limit)
    loop = weighted_loop(design)
    assert_allclose(design.cost, control.norm(loop) + control.linfnorm(loop, 1e-10)[0], 1e-6)
    u = control.step_response(loop[1, 0], np.arange(3000)).outputs / 0.3
    assert 1.19 < np.abs(u).max() <= 1.2 + 1e-7


@pytest.mark.slow
def test_the_cost_is_differentiable_in_the_weights():
    def cost(values):
        pole, gain, effort = values
        plant = spajax.Plant.mixed_sensitivity(G, (-pole, 1, gain, 0.5), effort, dt=DT)
        return spajax.design(plant, throw=False).cost

    values = np.array([0.1, 2, 0.3])
    differences = [(cost(values + step) - cost(values - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert_allclose(jax.grad(cost)(values), differences, 1e-5)


def test_the_plant_is_built_under_every_transformation():
    def gain(pole):
        weight = spajax.tustin((-pole, 1, 2, 0.5), DT, prewarp=pole)
        return spajax.Plant.mixed_sensitivity(G, weight, pole, dt=DT).Dzw[0, 0]

    def expected(pole):
        half_step = np.tan(pole * DT / 2) / pole
        return 0.5 + 2 * half_step / (1 + half_step * pole)

    poles, slopes = np.array([1.0, 9]), jax.jit(jax.vmap(jax.value_and_grad(gain)))
    assert_allclose(slopes(poles)[0], expected(poles), 1e-12)
    assert_allclose(
        slopes(poles)[1], (expected(poles + 1e-4) - expected(poles - 1e-4)) / 2e-4, 1e-6
    )
    assert_fit_for_a_gpu(slopes.trace(poles))


def test_an_open_time_base_takes_the_known_sample_time():
    plant, lag = spajax.Plant(0.5, 1, C=1, dt=np.float32(0.1)), control.ss(0.2, 1, -0.1, 0, None)
    assert plant.dt == 0.1
    expected = 1 / (Z - 0.5 + 0.1 / (Z - 0.2))
    for controller in (lag, control.ss(lag, dt=float(np.float32(0.1)))):
        assert_allclose(at(spajax.close_loop(plant, controller), Z), expected, 1e-12)
    assert spajax.StepMatching(lag)._in_samples(0.1).model.A == 0.2
    with pytest.warns(UserWarning, match="G has dt=None, and is taken as discrete"):
        assert spajax.Plant.mixed_sensitivity(lag, 1, dt=0.1).A == 0.2
    for refused in (
        lambda: spajax.h2_norm(lag),
        lambda: spajax.close_loop(plant, scipy.signal.lti(1, [1, 1])),
    ):
        with pytest.raises(ValueError, match="dt=None|is continuous"):
            refused()
