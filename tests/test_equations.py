import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from support import random_matrices

import spajax
from experiments import families, peers
from spajax._linalg.stein import is_stable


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


def test_riccati_is_as_good_in_any_units():
    for seed in range(20):
        A, B, Q, R, S = equation(seed)
        x, u = (np.diag(10 ** np.random.default_rng(seed).uniform(-8, 8, n)) for n in B.shape)
        back = np.linalg.inv(x)
        solution = spajax.solve_riccati(back @ A @ x, back @ B @ u, x @ Q @ x, u @ R @ u, x @ S @ u)
        expected = scipy.linalg.solve_discrete_are(A, B, Q, R, s=S)
        assert_allclose(back @ solution.X @ back, expected, atol=1e-9 * np.abs(expected).max())


def test_the_filter_of_a_mixed_sensitivity_problem():
    """A stable plant needs no estimate, however slow the weight: X is zero."""
    for seed in range(40):
        A, Bw, Cy, Dyw = peers.arrays(families.single_loop(seed), "A Bw Cy Dyw")
        solution = spajax.solve_riccati(A.T, Cy.T, Bw @ Bw.T, Dyw @ Dyw.T, Bw @ Dyw.T)
        if seed % 4 in (0, 2):
            assert np.abs(solution.X).max() < 1e-14
        if seed % 4 == 1:
            # The unstable pole is mirrored, which multiplies the innovation by it.
            pole = np.abs(np.linalg.eigvals(A)).max()
            assert_allclose(Cy @ solution.X @ Cy.T, pole**2 - 1, 1e-7)


@pytest.mark.parametrize("gap", [1e-6, 1e-11])
def test_riccati_with_a_slow_mode_that_no_input_reaches(gap):
    slow = 1 - gap
    solution = spajax.solve_riccati(np.diag([slow, 2]), [0, 1], np.diag([1, 0]), 1)
    assert_allclose(solution.X, np.diag([1 / ((1 - slow) * (1 + slow)), 3]), 1e-9, 1e-12)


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


def test_overflow_is_not_taken_for_decay_in_a_large_matrix_or_batch():
    """The powers of these end as NaN, which XLA's reduction of many entries can skip."""
    A = np.diag([1.5] + [0.1] * 79)
    assert spajax.hinf_norm(spajax.StateSpace(A, np.ones(80), np.ones(80))) == np.inf
    stable = np.tile([False, True], 1000)
    batch = np.where(stable, 0.5, 1.5)[:, None, None] * np.eye(2)
    assert (jax.vmap(is_stable)(batch) == stable).all()
