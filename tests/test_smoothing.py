"""The smooth peak against NumPy's singular values."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spajax._problem.smoothing import norm_order, smooth_peak


def responses(rng, shape, kind):
    """Scaled to nearly the same peak, with a tie in the first."""
    E = rng.normal(size=shape) + (1j * rng.normal(size=shape) if kind is complex else 0)
    U, values, Vh = np.linalg.svd(E, full_matrices=False)
    values *= rng.uniform(0.999, 1, (len(E), 1)) / values[:, :1]
    values[0, :2] = 1
    return (U * values[:, None]) @ Vh


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(
    "shape, kind",
    [
        ((5, 4, 2), complex),
        ((5, 1, 3), complex),
        ((5, 3, 6), complex),
        ((2, 15, 13), complex),
        ((1, 4, 4), float),
    ],
)
def test_it_is_a_schatten_norm_with_a_plane_below_the_peak(shape, kind, curved):
    def value(E, smoothing):
        peak = smooth_peak(E, smoothing, curved)
        return peak.value, peak

    evaluate, rng = jax.jit(jax.grad(value, has_aux=True)), np.random.default_rng(0)
    for smoothing, size in ((0.1, 1), (1e-3, 1e3), (1e-6, 1e-3)):
        E, p = size * responses(rng, shape, kind), float(norm_order(np.float64(smoothing)))
        gradient, peak = evaluate(E, smoothing)
        U, values, Vh = np.linalg.svd(E, full_matrices=False)
        norm = size * np.sum((values / size) ** p) ** (1 / p)
        slopes = (values / norm) ** (p - 1)
        assert 0.7 < p * smoothing < 1.5
        assert_allclose(peak.value, norm, 1e-9)
        assert_allclose(np.conj(gradient), (U * slopes[:, None]) @ Vh, atol=1e-5)
        assert slopes.sum() * (1 - 1e-7) <= peak.dual_norm <= slopes.sum() * (1 + 1 / p)
        assert size * (1 - 1e-9) <= peak.largest <= size * (1 + 1 / p)

    gradient, peak = evaluate(0 * E, 1e-3)
    assert peak.value < 1e-15 and not np.any(gradient) and np.isfinite(peak.dual_norm)
    assert np.isnan(evaluate(np.nan * E, 1e-3)[1].value)


def test_its_second_derivative_matches_differences_at_a_tie():
    rng = np.random.default_rng(1)
    E, direction = responses(rng, (3, 5, 4), complex), responses(rng, (3, 5, 4), complex)
    slope = jax.jit(
        jax.grad(lambda s, curved: smooth_peak(E + s * direction, 0.01, curved).value),
        static_argnums=1,
    )
    difference = (slope(1e-6, False) - slope(-1e-6, False)) / 2e-6
    assert_allclose(jax.jit(jax.grad(lambda s: slope(s, True)))(0.0), difference, 1e-6)
