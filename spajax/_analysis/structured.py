"""The gain of a matrix under the best diagonal scaling, which bounds μ from above.

μ is the gain that counts when each channel has an error of its own. The bound equals it for up to
three channels.
"""

import numpy as np
import scipy.optimize

from .._systems.spectra import singular_values

# Balancing only starts the search, so it need not converge.
_SWEEPS = 30
# A triangular matrix has no best scaling. Ratios of e⁴⁰ leave only rounding of its other entries.
_LARGEST_EXPONENT = 20.0
# The largest singular value has kinks, so the search follows ever sharper p-norms of all of them.
_POWERS = (1e2, 1e4, 1e6)
# For each. Any scaling gives a valid bound, and later steps move only its fourth digit.
_OPTIONS = {"maxfun": 40, "ftol": 1e-9}


def scaled(matrices: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    return matrices * np.exp(exponents[..., :, None] - exponents[..., None, :])


def balancing_exponents(matrices: np.ndarray) -> np.ndarray:
    """Osborne's, for each matrix. They minimize the Frobenius norm, and so come close."""
    k = matrices.shape[-1]
    squares = np.abs(matrices) ** 2 * (1 - np.eye(k))
    exponents, tiny = np.zeros((len(matrices), k)), np.finfo(float).tiny
    for _ in range(_SWEEPS):
        now = scaled(squares, 2 * exponents)
        step = (np.log(now.sum(axis=1) + tiny) - np.log(now.sum(axis=2) + tiny)) / 8
        exponents = np.clip(exponents + step, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    return exponents


def balanced_gains(matrices: np.ndarray) -> np.ndarray:
    return singular_values(scaled(matrices, balancing_exponents(matrices)))[:, 0]


def best_exponents(matrix: np.ndarray) -> np.ndarray:
    def log_norm(exponents: np.ndarray, power: float) -> tuple[float, np.ndarray]:
        U, values, Vh = np.linalg.svd(scaled(matrix, exponents))
        shares = (values / values[0]) ** power
        slope = (np.abs(U) ** 2 - np.abs(Vh.T) ** 2) @ shares / shares.sum()
        return np.log(values[0]) + np.log(shares.sum()) / power, slope

    exponents = balancing_exponents(matrix[None])[0]
    bounds = [(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)] * len(matrix)
    for power in _POWERS if matrix.any() else ():
        exponents = scipy.optimize.minimize(
            log_norm, exponents, (power,), "L-BFGS-B", jac=True, bounds=bounds, options=_OPTIONS
        ).x
    return exponents
