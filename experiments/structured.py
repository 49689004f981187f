"""Plants for controllers of a given structure, and their norms by python-control and SLICOT."""

from typing import Any

import control
import numpy as np
import scipy.linalg

import spajax

from .peers import arrays, whole

s = control.tf("s")


def process(gain: float = 1, lag: float = 2, dt: float = 0) -> spajax.Plant:
    """Three lags, under weights on the error and the input."""
    G = gain / ((lag * s + 1) * (0.5 * s + 1) * (0.2 * s + 1))
    return spajax.Plant.mixed_sensitivity(G, (s / 1.6 + 0.5) / (s + 0.005), 0.05, dt=dt)


def discs() -> control.StateSpace:
    """Four spinning discs on a flexible shaft, after Enns and after Madievski and Anderson."""
    modes = [[[-a, w], [-w, -a]] for a, w in ((0.015, 0.765), (0.028, 1.41), (0.04, 1.85))]
    B = np.c_[[0.026, -0.251, 0.033, -0.886, -4.017, 0.145, 3.604, 0.28]]
    C = [[-0.996, -0.105, 0.261, 0.009, -0.001, -0.043, 0.002, -0.026]]
    return control.ss(scipy.linalg.block_diag([[0, 1], [0, 0]], *modes), B, C, 0)


def stabilizable(seed: int, states: int, inputs: int, sensors: int) -> spajax.Plant:
    """A random continuous plant that a static gain is known to make stable, with noisy sensors."""
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(states, states)) / states**0.5, rng.normal(size=(states, inputs))
    Cy = rng.normal(size=(sensors, states)) / states**0.5
    A -= (np.linalg.eigvals(A).real.max() + 0.1) * np.eye(states)
    A -= B @ rng.normal(size=(inputs, sensors)) @ Cy / 2
    C = np.vstack([rng.normal(size=(2, states)), np.zeros((inputs, states))])
    D = np.eye(2 + inputs, inputs, -2)
    Bw = np.pad(rng.normal(size=(states, 2)), ((0, 0), (0, sensors)))
    return spajax.Plant(A, B, Bw, C, D, Cy=Cy, Dyw=0.1 * np.eye(sensors, 2 + sensors, 2), dt=0)


def closed(plant: spajax.Plant, controller: Any) -> control.StateSpace:
    K = control.ss(*arrays(controller), plant.dt)
    return whole(plant).lft(K, *K.D.shape)


def growth(loop: control.StateSpace) -> float:
    """Negative if it is stable."""
    modes = np.linalg.eigvals(loop.A)
    return float(np.abs(modes).max() - 1 if loop.dt else np.real(modes).max())


def cost(loop: control.StateSpace, h2: float = 0, hinf: float = 1) -> float:
    if growth(loop) >= 0:
        return np.inf
    peak = hinf and hinf * control.linfnorm(loop, 1e-10)[0]
    return float(peak + (h2 and h2 * control.norm(loop, 2, print_warning=False)))
