import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from support import random_matrices

import spajax


@pytest.mark.parametrize(
    ("arguments", "X"),
    [
        (([[0, 1], [0, 0]], [0, 1], np.eye(2), 1), np.diag([1, 2])),
        (([[0, 1e6], [0, 0]], [0, 1], np.eye(2), 1), np.diag([1, 1 + 1e12])),
        ((1, [1, 1], 1, np.diag([1, -4])), [[1.7583057392]]),
        (([[2, -1], [1, 0]], [1, 0], np.diag([0, 1]), 0), np.eye(2)),
        # Q − SR⁻¹Sᵀ is zero, so X = 0 also solves these, and does not stabilize.
        ((0, 1, 4, 1, 2), [[3]]),
        ((2, 1, 0, 1), [[3]]),
    ],
)
def test_hard_riccati_equations(arguments, X):
    solution = spajax.solve_riccati(*arguments)
    assert solution.status == spajax.Status.SUCCESS
    assert_allclose(solution.X, X, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("arguments", [(2, 0, 1, 1), (1, 1, 0, 1), (0.5, 1, 1, -1)])
def test_no_stabilizing_solution(arguments):
    solution = spajax.solve_riccati(*arguments)
    assert solution.status == spajax.Status.NO_STABILIZING_SOLUTION
    assert np.isnan(solution.X).all()


def equation(seed, outputs=5):
    m = random_matrices(seed, 1.5, m=outputs)
    return m["A"], m["B"], m["C"].T @ m["C"], m["D"].T @ m["D"], m["C"].T @ m["D"]


@pytest.mark.parametrize("outputs", [2, 5])
def test_riccati_matches_scipy(outputs):
    for seed in range(20):
        A, B, Q, R, S = equation(seed, outputs)
        expected = scipy.linalg.solve_discrete_are(A, B, Q, R, s=S)
        solution = spajax.solve_riccati(A, B, Q, R, S)
        assert_allclose(solution.X, expected, atol=1e-8 * (1 + np.abs(expected).max()))
        assert np.abs(np.linalg.eigvals(A + B @ solution.gain)).max() < 1


def test_lyapunov_matches_scipy():
    A, _, Q, _, _ = equation(0)
    assert_allclose(
        spajax.solve_lyapunov(A / 1.501, Q), scipy.linalg.solve_discrete_lyapunov(A / 1.501, Q)
    )
    with pytest.raises(ValueError, match="A is not stable"):
        spajax.solve_lyapunov(A, Q)


def test_implicit_gradients():
    def size(s):
        A, B, Q, R, S = (a + s * b for a, b in zip(equation(0), equation(1), strict=True))
        solution = spajax.solve_riccati(A, B, Q, R, S)
        return solution.X.sum() + spajax.solve_lyapunov(A + B @ solution.gain, Q).sum()

    assert_allclose(jax.jit(jax.grad(size))(0.0), (size(1e-6) - size(-1e-6)) / 2e-6, 1e-6)
