"""Closes a loop with sampled perturbations, by python-control alone."""

import control
import numpy as np

from experiments import peers

SAMPLES = 20


def sampled_block(block, dt, rng):
    """With a gain of 1: an end of its range, or an all-pass between two isometries."""
    rows, columns = block.size
    if block.real:
        gain = rng.choice([-1, 1, rng.uniform(-1, 1)])
        return control.ss([], [], [], gain * np.eye(rows), dt)
    pole = np.tanh(2 * rng.normal()) if dt else -np.exp(2 * rng.normal())
    lag = control.tf([-pole, 1] if dt else [1, pole], [1, -pole], dt) * rng.choice([-1, 1])
    if block.repeated:
        return control.append(*[control.ss(lag)] * rows)
    U, _, Vh = np.linalg.svd(rng.normal(size=(rows, columns)), full_matrices=False)
    return control.ss([], [], [], U, dt) * control.append(*[control.ss(lag)] * len(Vh)) * Vh


def assert_holds_for_samples(loop, blocks, bound, seed=0):
    """Under perturbations below 1/bound it is stable, and what is left has no higher gain."""
    rng, bound, dt = np.random.default_rng(seed), float(bound), loop.dt
    A, B, C, D = peers.arrays(loop)
    rows, columns = np.sum([block.size for block in blocks], axis=0)
    # An idle channel first, and the blocks' channels last, as `lft` needs them.
    B, D = (np.pad(np.roll(own, -rows, 1), ((0, 0), (1, 0))) for own in (B, D))
    C, D = (np.pad(np.roll(own, -columns, 0), ((1, 0), (0, 0))) for own in (C, D))
    for _ in range(SAMPLES):
        error = control.append(*(sampled_block(block, dt, rng) for block in blocks))
        closed = control.ss(A, B, C, D, dt).lft(error * ((1 - 1e-9) / bound), rows, columns)
        poles = closed.poles()
        assert (np.abs(poles) < 1 if dt else poles.real < 0).all()
        assert control.linfnorm(closed)[0] <= bound
