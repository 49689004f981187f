"""The best response of one node that has only the given poles.

Around the local optimum, the extra cost is ‖v‖². A response has no other poles if the state that
leaves the last section is zero, as in `_parameterization/basis.py`. So v is the least-norm
solution of as many equations as the node has states.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from .._linalg import lapack
from .._linalg.modes import modes_and_scatter
from .._linalg.safe import or_one, safe_sqrt
from .._linalg.tolerances import half_precision, resolution
from .._parameterization.section import resolvent_of, through_section
from .._poles.sections import Sections
from .._status import Status, first_failure
from .._systems.statespace import system_of
from .._tracing.control import when
from .._tracing.derivatives import constant, with_derivative
from .filters import Filter
from .invariance import NO_MODE
from .optimum import Optimum


class ForcedModes(NamedTuple):
    """Padded with `NO_MODE`."""

    modes: Complex[Array, "*nodes n"]
    scatter: Float[Array, "*nodes n"]

    def matches(self, poles: Complex[Array, " count"]) -> Bool[Array, "n count"]:
        distance = jnp.abs(self.modes[:, None] - poles[None, :])
        return distance <= self.scatter[:, None] + half_precision()


class Fitting(NamedTuple):
    """All that does not depend on the poles."""

    optimum: Optimum
    forced: ForcedModes
    # For each state, the inverse of how far the moves take it; zero if they cannot.
    row_scale: Float[Array, " n"]


class Fit(NamedTuple):
    filter: Filter
    costs: Float[Array, " m"]
    status: Int[Array, ""]


def prepare_fitting(optimum: Optimum) -> Fitting:
    law, hidden = constant((optimum.steady, optimum.hidden))
    n = len(hidden.forced)
    none = ForcedModes(jnp.full(n, NO_MODE, complex), jnp.zeros(n))
    has_modes = jnp.any(hidden.forced != NO_MODE * jnp.eye(n))
    forced = when(has_modes, lambda: ForcedModes(*modes_and_scatter(hidden.forced)), none)
    reach = _reach(law.next_feedback, law.next_moves)
    return Fitting(optimum, forced, jnp.where(hidden.moved, 1 / or_one(reach), 0))


def _reach(A: Float[Array, "n n"], B: Float[Array, "n p"]) -> Float[Array, " n"]:
    """How far moves of unit energy take each state, in enough samples to reach them all."""

    def double(_: Array, horizon: tuple[Array, Array]) -> tuple[Array, Array]:
        power, gramian = horizon
        return power @ power, gramian + power @ gramian @ power.T

    return safe_sqrt(jnp.diag(jax.lax.fori_loop(0, len(A).bit_length(), double, (A, B @ B.T))[1]))


def fit(fitting: Fitting, sections: Sections) -> Fit:
    optimum, forced, row_scale = fitting
    law, start = optimum.steady, optimum.disturbances
    (n, m), p, taps = start.shape, law.moves.shape[1], len(optimum.growing.moves)
    model = system_of(law.next_feedback, law.next_moves, law.feedback, law.moves)
    squared = model.A @ model.A
    resolvents = jax.vmap(lambda U: resolvent_of(model.A, squared, U))(sections.matrices)

    def respond(x: Array, v: Array) -> tuple[Array, tuple[Array, Array]]:
        def step(x: Array, section: tuple[Array, ...]) -> tuple[Array, Array]:
            U, resolvent, v = section
            outputs, following = through_section(model, U, resolvent, x, v)
            return following, outputs

        v = v.reshape(taps + 2 * len(resolvents), p, x.shape[1])
        x, first = optimum.growing.run(x, v[:taps])
        pairs = v[taps:].reshape(len(resolvents), 2 * p, x.shape[1])
        x, later = jax.lax.scan(step, x, (sections.matrices, resolvents, pairs))
        return x, (first, later)

    # The last state is linear in the first and in v, and one pass backwards gives both matrices.
    unknowns = jnp.zeros(((taps + 2 * len(resolvents)) * p, n))
    pull_back = jax.vjp(lambda x, v: respond(x, v)[0], jnp.zeros((n, n)), unknowns)[1]
    of_start, of_moves = pull_back(jnp.diag(row_scale))
    v = _least_solution(of_moves, -of_start.T @ start)
    last, (first, later) = respond(start, v)

    coefficients = sections.filled(later.reshape(2 * len(later), n + p, m), axis=0)
    readout = coefficients.swapaxes(0, 1).reshape(n + p, sections.count * m)
    poles = jnp.append(sections.poles, jnp.zeros(min(taps, 1)))
    lacks_mode = jnp.any((jnp.abs(forced.modes) < 1) & ~forced.matches(poles).any(axis=1))
    # A state with no weight of its own counts as if it had one.
    prices, own = (jnp.maximum(c, 1)[None, :] for c in (optimum.steady_costs, optimum.costs))
    status = first_failure(
        (optimum.status != Status.SUCCESS, optimum.status),
        (lacks_mode, Status.MISSING_POLE),
        (jnp.any(prices @ last**2 > half_precision() ** 2 * own), Status.TOO_FEW_POLES),
    )
    return Fit(Filter(first, readout), optimum.costs + jnp.sum(v**2, axis=0), status)


def _least_solution(
    M: Float[Array, "unknowns n"], right: Float[Array, "n m"]
) -> Float[Array, "unknowns m"]:
    """The least v with Mᵀv = right, for columns of M of about unit length or zero.

    A ridge keeps v from fitting rounding errors where the equations are dependent.
    """
    ridge = resolution() * jnp.eye(M.shape[1])
    Q, R = lapack.qr(jnp.vstack([constant(M), ridge]), len(ridge))
    Q, undo = Q[: len(M)], lapack.solve_upper(R, jnp.eye(len(R)))
    coordinates = undo.T @ constant(right)
    v = Q @ coordinates
    return with_derivative(v, _linearized, (M, right), (Q, undo, coordinates))


def _linearized(moving: tuple[Array, Array], held: tuple[Array, Array, Array]) -> Array:
    (M, right), (Q, undo, coordinates) = moving, held
    turn = M @ (undo @ coordinates)
    return turn + Q @ (undo.T @ (right - M.T @ (Q @ coordinates)) - Q.T @ turn)
