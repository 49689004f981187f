import control
import numpy as np
import pytest

import spajax
from spajax._design.cautions import cautions_of
from spajax._systems.realization import Matrices

S = control.tf("s")
W1, W3 = (S / 2 + 5) / (S + 0.15), (S + 10) / (0.05 * S + 20)


def words(plant, controller):
    said = " ".join(cautions_of(plant, Matrices(*control.ssdata(controller))))
    return [word for word in ("rings", "cancels") if word in said]


def tracking(G, K, unit=1):
    """u = K(r − Gu), with time `unit` times as fast."""
    G, K = (control.ss(unit * s.A, unit * s.B, s.C, s.D, s.dt) for s in map(control.ss, (G, K)))
    return spajax.Plant(G.A, G.B, 0 * G.B, -G.C, Dzw=1, Cy=-G.C, Dyw=1, dt=G.dt), K


LOOPS = {
    "lead": (1 / S**2, (S + 0.15) / (S / 7 + 1), []),
    "PI on a slow lag": (1 / (S + 0.001), (S + 0.001) / S, []),
    "a resonance that stays": (1 / (S**2 + 0.002 * S + 1), 0.02 * S / (S / 9 + 1), []),
    "a notch above the bandwidth": (
        100 / S / (S**2 + 0.02 * S + 100),
        (S**2 + 0.02 * S + 100) / (S + 10) ** 2,
        [],
    ),
    "a zero on an integrator": (1 / S / (S + 1), (S + 1e-4) / (S + 0.1), ["cancels"]),
    "zeros on a resonance": (
        1 / (S**2 + 0.002 * S + 1),
        300 * (S**2 + 0.002 * S + 1) / S / (S + 40),
        ["cancels"],
    ),
    "poles on light zeros": (
        (S**2 + 0.02 * S + 9) / (S + 2) ** 3,
        5 * (S + 2) ** 3 / S / (S**2 + 0.02 * S + 9),
        ["rings"],
    ),
}


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("name", LOOPS)
def test_continuous_loops(name, unit):
    G, K, expected = LOOPS[name]
    assert control.feedback(G * K).poles().real.max() < 0
    assert words(*tracking(G, K, unit)) == expected


@pytest.mark.parametrize("zero, expected", [(-0.95, ["rings"]), (-0.5, [])])
def test_dahlins_controller_rings_if_it_inverts_a_zero_near_minus_one(zero, expected):
    G = control.zpk([zero], [0.9, 0.8], 1, dt=0.1)
    K = control.zpk([0.9, 0.8], [zero, 1], 0.3, dt=0.1)
    u = control.step_response(control.feedback(K, G), 0.1 * np.arange(40)).outputs
    assert (np.ptp(u[20:]) > 0.1 * np.ptp(u)) == bool(expected)
    assert words(*tracking(G, K)) == expected


@pytest.mark.parametrize("dt", [0, 1])
def test_regulators_get_no_warning(dt):
    rng = np.random.default_rng(0)
    for _ in range(30):
        A, B = rng.normal(size=(3, 3)) / 2, rng.normal(size=(3, 2))
        gain = (control.dlqr if dt else control.lqr)(A, B, np.eye(3), np.eye(2))[0]
        assert words(spajax.Plant(A, B, dt=dt), control.ss([], [], [], -gain)) == []


@pytest.mark.slow
def test_the_summary_warns_of_what_a_simulation_shows():
    def designed(G, W2):
        plant = spajax.Plant.mixed_sensitivity(G, W1, W2, W3, dt=0.005)
        design = spajax.design(plant, h2=0, hinf=1)
        changes = np.diff(design.simulate(np.ones(100)).u[:, 0])
        return design, (changes[1:] * changes[:-1] < 0).mean()

    lags = 4 / (S**2 + 1.4 * S + 1)
    design, reversals = designed(lags, 1e-6)
    assert reversals == 1 and "rings from sample to sample" in str(design) and "W2" in str(design)
    design, reversals = designed(lags, 0.01)
    assert reversals < 0.1 and "warning" not in str(design)

    G = 3 / S / (S + 2)
    design, _ = designed(G, 0.5)
    load = control.feedback(control.ss(G).sample(0.005), design.controller.to_control())
    assert "cancels" in str(design) and f"{load.dcgain():.3g}. Put" in str(design)
