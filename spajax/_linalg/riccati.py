"""The discrete algebraic Riccati equation, by the structure-preserving doubling algorithm.

N steps of the Riccati recursion map X to H + AᵀX(I + GX)⁻¹A, and doubling gives the (A, G, H) of 2N
steps from those of N. It runs on the change from a positive definite X, so the weights may be
singular or indefinite.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._tracing.control import repeat, select
from .._tracing.derivatives import Solved, constant, with_implicit_derivative
from . import lapack
from .safe import or_one, safe_max
from .scaling import Units, balancing_units
from .stein import MAX_DOUBLINGS, is_stable, solve_symmetric_stein
from .tolerances import accumulated_rounding, agreement, epsilon, half_precision

# A pass gains many digits unless the equation is close to having no solution.
_MAX_PASSES = 8
# Adding a gain and taking it back again loses as many digits as it has.
_MODERATE_LOOP_GAIN = 100.0


def _trusted() -> float:
    """Passes that rounding keeps from settling must still agree to this share of X."""
    return 10 * agreement()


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

    def residual(self, X: Float[Array, "n n"], K: Float[Array, "p n"]) -> Float[Array, "n n"]:
        """One step of u = Kx followed by the cost X, less X.

        It is written in A − I, so a slow mode's small change is not lost beside X itself.
        """
        rates = self.A - jnp.eye(len(X)) + self.B @ K
        half = X @ rates + self.S @ K
        return _symmetric(2 * half + rates.T @ X @ rates + self.Q + K.T @ self.R @ K)

    def without_cross_term(self) -> "Riccati":
        """The same X, with u measured from −R⁻¹Sᵀx. Unchanged if that gain is large.

        What is left of Q is often zero, as in the filter of a stable plant. Slow modes would
        magnify its rounding errors, so those are cleared.
        """
        A, B, Q, R, S = self
        K = -lapack.solve(R, S.T)

        def plus_feedback(matrix: Array, through: Array) -> Array:
            total, terms = matrix + through @ K, jnp.abs(matrix) + jnp.abs(through) @ jnp.abs(K)
            return jnp.where(jnp.abs(total) <= 4 * len(R) * epsilon() * terms, 0, total)

        left = Riccati(plus_feedback(A, B), B, _symmetric(plus_feedback(Q, S)), R, 0 * S)
        moderate = jnp.sum(jnp.abs(B) * jnp.abs(K.T)) <= _MODERATE_LOOP_GAIN
        return select(moderate, left, self)

    def balancing_units(self) -> Units:
        cost_of_input = or_one(jnp.sqrt(jnp.abs(jnp.diag(self.R))))[None, :]
        cost_of_state = jnp.sqrt(jnp.abs(jnp.diag(self.Q)))[None, :]
        rates = self.A - jnp.eye(len(self.A))
        return balancing_units(rates, self.B / cost_of_input, cost_of_state)

    def in_units(self, units: Units) -> "Riccati":
        A, B, Q, R, S = self
        Q, S = units.outputs(units.outputs(Q).T), units.outputs(S.T).T
        return Riccati(units.dynamics(A), units.inputs(B), Q, R, S)

    def state_weight(self) -> Float[Array, ""]:
        """A weight on every state that matters beside Q, and moves modes at the pace of A."""
        reach = jnp.sum(self.B**2, axis=0)
        cheapest = jnp.min(jnp.where(reach > 0, jnp.abs(jnp.diag(self.R)) / or_one(reach), jnp.inf))
        pace = jnp.minimum(or_one(jnp.max(jnp.abs(self.A - jnp.eye(len(self.A))))), 1)
        through_input = jnp.where(jnp.isfinite(cheapest), cheapest * pace**2, 0)
        return or_one(jnp.maximum(jnp.max(jnp.abs(self.Q)), through_input))


def stabilizing_solution(equation: Riccati, units: Units) -> Float[Array, "n n"]:
    """With a derivative, and unchecked: the caller tests what it needs of it."""
    return _in_units(equation, constant(equation), units)[0]


def solution_above(equation: Riccati, floor: Float[Array, " n"]) -> tuple[Array, Bool[Array, ""]]:
    """X, and whether it has converged, where each sample costs at least Σ floor·x².

    A residual that is a small share of that moves X by no larger a share, however slow the modes
    are. So it can stand in for the pass that would only confirm the first.
    """
    fixed, floor = constant((equation, floor))
    allowed = accumulated_rounding() * jnp.sqrt(jnp.outer(floor, floor))
    _, X, change = _refine(
        fixed, lambda X: jnp.all(jnp.abs(fixed.residual(X, fixed.gain(X))) <= allowed)
    )
    return with_implicit_derivative(X, _linearized, equation), change <= _trusted()


def checked_solution(equation: Riccati) -> tuple[Array, Bool[Array, ""]]:
    """X, and whether it solves the equation with A + BK stable. If not, one may still exist."""
    same = constant(equation).without_cross_term()
    X, balanced, (_, own, change) = _in_units(equation, same, same.balancing_units())
    # A slow mode keeps the residual small however wrong X is, so the passes must agree too.
    return X, (change <= _trusted()) & _solves(balanced, own)


def _in_units(equation: Riccati, same: Riccati, units: Units) -> tuple[Array, Riccati, "_Pass"]:
    """`same` has the same solution. Also returns it and its last pass in balanced units."""
    balanced = same.in_units(units)
    last = _refine(balanced)
    X = units.inputs(units.inputs(last.X).T)
    return with_implicit_derivative(X, _linearized, equation), balanced, last


def _linearized(equation: Riccati, solved: Solved) -> Array:
    # The gain is stationary, so X moves as the cost of a fixed gain does.
    held, X = solved
    K = held.gain(X)
    closed = held.A + held.B @ K
    return solve_symmetric_stein(closed, equation.residual(X, K))


class _Pass(NamedTuple):
    steps: Int[Array, ""]
    X: Float[Array, "n n"]
    # How far the last pass moved X, as a share of its size.
    change: Float[Array, ""]


def _refine(equation: Riccati, is_exact: Callable[[Array], Array] | None = None) -> _Pass:
    # From zero, doubling needs R invertible and can settle on a solution that does not
    # stabilize. A positive definite start avoids both, and each pass refines the last.
    # The odd factor keeps R + BᵀXB from being singular by chance when R is indefinite.
    weight = 1.1892 * equation.state_weight()

    def refine(state: _Pass) -> _Pass:
        change = correction(equation, state.X)
        X = state.X + change
        # Where X is zero, only the weights give it a size.
        size = jnp.max(jnp.abs(X)) + _trusted() * weight
        share = safe_max(jnp.abs(change)) / size
        return _Pass(state.steps + 1, X, share if is_exact is None else share * ~is_exact(X))

    start = _Pass(jnp.array(0), weight * jnp.eye(len(equation.A)), jnp.ones(()))
    return repeat(
        lambda state: (state.steps < _MAX_PASSES) & (state.change > half_precision()), refine, start
    )


def _solves(equation: Riccati, X: Array) -> Array:
    K, weight = equation.gain(X), equation.state_weight()
    A, B, Q, R, S, size, gain = (jnp.abs(matrix) for matrix in (*equation, X, K))
    closed = A + B @ gain
    terms = jnp.max(closed.T @ size @ closed + Q + gain.T @ R @ gain + 2 * S @ gain)
    allowed = half_precision() * (terms + epsilon() * weight)
    solves = safe_max(jnp.abs(equation.residual(X, K))) <= allowed
    return solves & is_stable(equation.A + equation.B @ K)


class _Horizon(NamedTuple):
    """Over 2^`steps` steps, a last cost X becomes a first cost H + AᵀX(I + GX)⁻¹A."""

    steps: Int[Array, ""]
    A: Float[Array, "n n"]
    G: Float[Array, "n n"]
    H: Float[Array, "n n"]


def correction(equation: Riccati, X: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The limit of the Riccati recursion from X, less X."""
    n = len(X)
    A, B, _, _, S = equation
    solved = lapack.solve(equation.curvature(X), jnp.hstack([B.T @ X @ A + S.T, B.T]))
    K, reach = -solved[:, :n], B @ solved[:, n:]

    def unfinished(state: _Horizon) -> Array:
        return (state.steps < MAX_DOUBLINGS) & (safe_max(jnp.abs(state.A)) > epsilon())

    def double(state: _Horizon) -> _Horizon:
        steps, A, G, H = state
        solved = lapack.solve(jnp.eye(n) + G @ H, jnp.hstack([A, G]))
        G = _symmetric(G + A @ solved[:, n:] @ A.T)
        H = _symmetric(H + A.T @ H @ solved[:, :n])
        return _Horizon(steps + 1, A @ solved[:, :n], G, H)

    start = _Horizon(jnp.array(0), A + B @ K, _symmetric(reach), equation.residual(X, K))
    return repeat(unfinished, double, start).H


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2
