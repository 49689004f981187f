"""Loops with poles near −1, where Tustin's rule puts a zero for each excess pole of a plant.

Float64 is no witness here, so the loops are closed and measured with 50 digits.
"""

import functools
import re

import mpmath
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.signal import lti

import spajax
from spajax._systems.connect import closed_by

mpmath.mp.dps = 50


def tustin_plant(seed):
    """Three lags, or for an odd seed two and an integrator. No weight is on the input."""
    slow, middle, fast = 10 ** np.random.default_rng(seed).uniform(
        [-0.4, 0.3, 0.6], [0.4, 0.5, 1.2]
    )
    lags = [1, 0] if seed % 2 else [1 / middle, 1]
    G = lti([1], functools.reduce(np.polymul, [lags, [1 / slow, 1], [1 / fast, 1]]))
    weight = lti([0.5, slow], [1, slow / 100])
    return spajax.Plant.mixed_sensitivity(spajax.tustin(G, 0.04), weight, None, 0.5, dt=0.04)


@functools.cache
def design_for(seed, cost):
    options = {"h2": {}, "hinf": {"h2": 0, "hinf": 1}, "mixed": {"hinf": 1}}.get(cost)
    if cost == "limit":
        options = {"specs": [spajax.HinfBound(1.05 * float(design_for(seed, "hinf").cost))]}
    return spajax.design(tustin_plant(seed), **options)


class ExactLoop:
    """In modal form. Its outputs are z, and the measurement, which is S·w."""

    def __init__(self, plant, a, b, c, d):
        def exact(*rows):
            return mpmath.matrix(np.block([list(row) for row in rows]).astype(float).tolist())

        P, n, k = plant, len(plant.A), len(a)
        # From (state, w) and (u, y) to the next state, to z, and to (u, y) again.
        known = exact((P.A, np.zeros((n, k)), P.Bw), (np.zeros((k, n)), a, np.zeros((k, 1))))
        driven = exact((P.B, np.zeros((n, 1))), (np.zeros((k, 1)), b))
        sources = exact((np.zeros((1, n)), c, np.zeros((1, 1))), (P.Cy, np.zeros((1, k)), P.Dyw))
        signals = exact((np.eye(1), -d), (-P.Dyu, np.eye(1))) ** -1 * sources
        step = known + driven * signals
        z = exact((P.C, np.zeros((len(P.C), k)), P.Dzw)) + exact((P.D,)) * signals[0, :]
        self.poles, self.modes = mpmath.eig(step[:, : n + k])
        self.drive = mpmath.lu_solve(self.modes, step[:, n + k])
        self.z, self.y = z, signals[1, :]
        assert max(map(abs, self.poles)) < 1

    def peak(self, outputs):
        order = len(self.poles)
        C, D = outputs[:, :order] * self.modes, outputs[:, order]

        def gain(log_frequency):
            z = mpmath.expj(2 * mpmath.atan(mpmath.exp(log_frequency)))
            states = mpmath.matrix(
                [b / (z - p) for b, p in zip(self.drive, self.poles, strict=True)]
            )
            return float(mpmath.norm(C * states + D))

        grid = np.arange(-15, 15, 0.2)
        top = max(grid, key=gain)
        return -scipy.optimize.minimize_scalar(
            lambda f: -gain(f), bounds=(top - 0.2, top + 0.2)
        ).fun

    def h2_norm(self):
        order = len(self.poles)
        C, p, b = self.z[:, :order] * self.modes, self.poles, self.drive
        G, pairs = C.H * C, np.ndindex(order, order)
        tail = sum(
            b[i].conjugate() * G[i, j] * b[j] / (1 - p[i].conjugate() * p[j]) for i, j in pairs
        )
        return float(mpmath.sqrt(mpmath.norm(self.z[:, order]) ** 2 + tail).real)


def matrices(system):
    return [np.asarray(getattr(system, name)) for name in "ABCD"]


def exported(design, path):
    """The controller that the header's table holds."""
    spajax.export_c(design, path)
    text = path.read_text()
    n = int(re.search(r"_STATES (\d+)", text)[1])
    table = np.array(re.findall(r"-?\d\.\d+e[-+]\d+", text.split("= {")[1]), float).reshape(
        n + 1, -1
    )
    return table[:n, :n] + np.eye(n), table[:n, n:], table[n:, :n], table[n:, n:]


CASES = [(seed, cost) for seed in range(4) for cost in ("h2", "hinf")]
CASES += [(seed, cost) for seed in range(2) for cost in ("mixed", "limit")]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "cost"), CASES)
def test_every_figure_and_the_header_are_those_of_the_real_loop(seed, cost, tmp_path):
    design = design_for(seed, cost)
    loop = ExactLoop(design.plant, *matrices(design.controller))
    peak = loop.peak(loop.z)
    assert peak * (1 - 1e-5) <= design.hinf_norm <= peak * (1 + 2e-4)
    assert_allclose(design.h2_norm, loop.h2_norm(), 1e-6)
    assert_allclose(
        spajax.h2_norm(closed_by(design.plant, design.controller)), loop.h2_norm(), 1e-6
    )
    assert_allclose(spajax.stability_margins(design).sensitivity_peak, loop.peak(loop.y), 2e-4)
    if cost in ("h2", "hinf"):
        assert design.cost <= design.global_lower_bound * 1.001

    header = ExactLoop(design.plant, *exported(design, tmp_path / "loop.h"))
    assert_allclose(header.peak(header.z), peak, 1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_a_limit_that_is_just_missed_is_not_passed(seed):
    design = design_for(seed, "h2")
    loop = ExactLoop(design.plant, *matrices(design.controller))
    for share, status in ((0.9998, "INFEASIBLE"), (1.0002, "SUCCESS")):
        specs = [spajax.HinfBound(share * loop.peak(loop.z))]
        assert spajax.evaluate(design.plant, design, specs=specs).status == spajax.Status[status]


def test_reduction_at_worst_returns_what_it_was_given():
    design = design_for(0, "h2")
    assert spajax.reduce_controller(design, polish=False) is design
    assert spajax.reduce_controller(design, design.controller.order) is design


def cancelling(*distances):
    """G = (z + 1)³/z⁴ under three poles that all but cancel its zeros."""
    plant = spajax.Plant(
        np.eye(4, k=-1), [1, 0, 0, 0], np.zeros(4), [1, 3, 3, 1], Cy=[1, 3, 3, 1], Dyw=1, Dzw=1
    )
    A = np.tril(np.ones((3, 3))) * (np.array(distances) - 1)
    return plant, spajax.StateSpace(A, np.ones(3), -0.5 * A[-1], -0.5)


def test_a_loop_that_hangs_on_its_last_digits_gets_no_verdict(tmp_path):
    plant, controller = cancelling(0.1, 1e-6, 1e-7)
    assert spajax.evaluate(plant, controller, hinf=1).status == spajax.Status.INACCURATE
    design = spajax.evaluate(plant, controller)
    with pytest.raises(ValueError, match="rounding hides its margins"):
        spajax.stability_margins(design)
    with pytest.warns(UserWarning, match="the loop depends on the controller's last digits"):
        spajax.export_c(design, tmp_path / "loop.h")
    assert_allclose(spajax.evaluate(*cancelling(1e-3, 1e-3, 1e-3), hinf=1).hinf_norm, 2, 2e-3)
