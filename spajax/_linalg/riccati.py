"""The discrete algebraic Riccati equation, by shifted doubling."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from . import lapack
from .stein import decay_steps, solve_stein
from .tracing import epsilon, or_one, with_derivative

_PASSES = 3
_DOUBLINGS = 60


class Riccati(NamedTuple):
    """X = AᵀXA + Q − (AᵀXB + S)(R + BᵀXB)⁻¹(AᵀXB + S)ᵀ."""

    A: Float[Array, "n n"]
    B: Float[Array, "n p"]
    Q: Float[Array, "n n"]
    R: Float[Array, "p p"]
    S: Float[Array, "n p"]

    def curvature(self, X: Float[Array, "n n"]) -> Float[Array, "p p"]:
        return self.R + self.B.T @ X @ self.B

    def gain(self, X: Float[Array, "n n"]) -> Float[Array, "p n"]:
        return -lapack.solve(self.curvature(X), self.B.T @ X @ self.A + self.S.T)

    def cost_to_go(self, X: Float[Array, "n n"], K: Float[Array, "p n"]) -> Float[Array, "n n"]:
        """One step of u = Kx, followed by the cost X."""
        closed, cross = self.A + self.B @ K, self.S @ K
        return _symmetric(closed.T @ X @ closed + self.Q + K.T @ self.R @ K) + cross + cross.T

    def regularized(self, amount: Float[Array, ""]) -> "Riccati":
        """With a relative weight `amount` added on every state and input."""
        A, B, Q, R, S = self
        reach = jnp.sum(B**2, axis=0)
        per_state = jnp.max(jnp.diag(Q))
        per_state = or_one(jnp.where(per_state > 0, per_state, jnp.trace(R) / or_one(reach.sum())))
        per_input = or_one(jnp.diag(R) + per_state * reach)
        Q = Q + amount * per_state * jnp.eye(len(A))
        return Riccati(A, B, Q, R + amount * jnp.diag(per_input), S)


def least_squares(A: Array, B: Array, C: Array, D: Array) -> Riccati:
    """The equation for the cost ‖Cx + Du‖²."""
    return Riccati(A, B, C.T @ C, D.T @ D, C.T @ D)


class Regulator(NamedTuple):
    gain: Float[Array, "p n"]
    curvature: Float[Array, "p p"]
    regularization: Float[Array, ""]
    found: Bool[Array, ""]


def regulator(equation: Riccati) -> Regulator:
    """The optimal gain for a semidefinite cost, or a nearly optimal one where none exists.

    An unweighted mode on the circle or a free input leaves no optimum; a small weight mends that.
    """
    amounts = jnp.array([0, epsilon() ** 0.75, epsilon() ** 0.5])
    fixed = jax.lax.stop_gradient(equation)

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        tried = fixed.regularized(amounts[state[0]])
        X, found = _solve(tried)
        curvature = tried.curvature(X)
        pivots = jnp.diag(lapack.cholesky(curvature)) ** 2 / jnp.diag(curvature)
        return state[0] + 1, X, found & (jnp.min(pivots) > epsilon() ** 0.8)

    start = (0, jnp.zeros_like(fixed.Q), jnp.array(False))
    count, X, found = jax.lax.while_loop(lambda s: (s[0] < len(amounts)) & ~s[2], attempt, start)
    equation = equation.regularized(amounts[count - 1])
    X = with_derivative(X, _linearized, equation, X)
    return Regulator(equation.gain(X), equation.curvature(X), amounts[count - 1], found)


def stabilizing_solution(
    equation: Riccati,
) -> tuple[Float[Array, "n n"], Float[Array, "p n"], Bool[Array, ""]]:
    """X, its gain, and whether X solves the equation with A + BK stable."""
    X, found = _solve(jax.lax.stop_gradient(equation))
    X = with_derivative(X, _linearized, equation, X)
    return X, equation.gain(X), found


def _linearized(equation: Riccati, X: Array) -> Array:
    # The gain is stationary, so X moves as the cost of a fixed gain does.
    K = jax.lax.stop_gradient(equation.gain(X))
    closed = jax.lax.stop_gradient(equation.A + equation.B @ K)
    return solve_stein(closed.T, closed, equation.cost_to_go(X, K))


def _solve(equation: Riccati) -> tuple[Array, Array]:
    A, B, Q, R, S = equation
    # From zero, doubling needs R invertible and can settle on a solution that does not
    # stabilize. A positive definite start avoids both, and each pass refines the last.
    size = jnp.max(jnp.abs(Q))
    input_cost = jnp.max(jnp.diag(R), initial=0) / or_one(jnp.max(jnp.abs(B), initial=0)) ** 2
    start = 1.1892 * jnp.where(size > 0, size, or_one(input_cost)) * jnp.eye(len(A))

    def refine(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        change = _correction(equation, state[0])
        return state[0] + change, change

    X, change = jax.lax.fori_loop(0, _PASSES, refine, (start, start))

    K = equation.gain(X)
    residual = jnp.max(jnp.abs(equation.cost_to_go(X, K) - X))
    magnitudes = Riccati(*(jnp.abs(matrix) for matrix in equation))
    scale = jnp.max(magnitudes.cost_to_go(jnp.abs(X), jnp.abs(K))) + epsilon() * start[0, 0]
    # A solution with a mode on the circle is approached from inside, to within rounding.
    stable = decay_steps(A + B @ K) < epsilon() ** -0.85
    # A slow mode keeps the residual small however wrong X is, so the passes must agree too.
    settled = jnp.max(jnp.abs(change)) <= epsilon() ** 0.3 * scale
    return X, stable & settled & (residual <= epsilon() ** 0.6 * scale)


def _correction(equation: Riccati, X: Array) -> Array:
    """The limit of the Riccati recursion from X, less X."""
    n = len(X)
    K = equation.gain(X)
    reach = equation.B @ lapack.solve(equation.curvature(X), equation.B.T)

    def unfinished(state: tuple[Any, ...]) -> Array:
        count, A, _, _ = state
        return (count < _DOUBLINGS) & (jnp.max(jnp.abs(A)) > epsilon())

    def double(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, A, G, H = state
        solved = lapack.solve(jnp.eye(n) + G @ H, jnp.hstack([A, G]))
        G = _symmetric(G + A @ solved[:, n:] @ A.T)
        H = _symmetric(H + A.T @ H @ solved[:, :n])
        return count + 1, A @ solved[:, :n], G, H

    start = (0, equation.A + equation.B @ K, _symmetric(reach), equation.cost_to_go(X, K) - X)
    return jax.lax.while_loop(unfinished, double, start)[3]


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2
