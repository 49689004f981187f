"""The scalings at one frequency, by the method of centres (Boyd and El Ghaoui).

    F = λD − MᴴDM − i(GM − MᴴGᴴ) ≻ 0        −κD ≺ G ≺ κD        D ≻ 0

For a level λ = β² these are linear matrix inequalities. Newton's method finds their analytic
centre, the level drops almost to what that centre attains, and so on. The centre at a level above
the least is the point furthest from failing, so it also serves best at nearby frequencies.

With real blocks μ can jump. The limit κ makes the bound continuous, so that a search can find a
peak which exists at one frequency alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._linalg import lapack
from .._linalg.safe import all_finite, or_one, safe_norm
from .._linalg.tolerances import agreement, few_roundings, largest_multiplier
from .._tracing.control import Count, Flag, Number, repeat, select
from .balancing import balancing_logs, rough_gain
from .structure import Entry, Structure, repeats

# The first level is this much above the value of the start. Each later one keeps this share of the
# distance between the last level and its centre's value.
_FIRST_SLACK, _KEPT_SLACK = 0.1, 0.1
# Newton's decrements at which the level may drop, and at which the last centre is reached.
_NEAR, _CENTRED = 0.4, 0.01
# Most take under 50. The level falls by a decade in about 25.
_MAX_STEPS = 400
# A start whose value is this many times the wanted level may give way to a balanced one.
_FAR = 2.0

Variables = Float[Array, " variables"]
Response = Complex[Array, "z w"]


class Inequalities:
    """All of them as VᴴPV ≻ 0. V stacks M on the identity, and P is linear in the variables."""

    def __init__(self, structure: Structure) -> None:
        self.z, self.w = structure.shape
        # Each entry has the factor 1, λ or κ.
        listed: list[tuple[int, int, int, complex, int]] = []

        def add(basis: list[Entry], row: int, column: int, value: complex, factor: int = 0) -> None:
            listed.extend(
                (own.variable, row + own.row, column + own.column, value * own.value + 0j, factor)
                for own in basis
            )

        self.identity: Any = 1.0 * np.isin(np.arange(structure.variables), structure.diagonal)
        end = self.z + self.w
        for own in structure.placed:
            z, w = own.z, self.z + own.w
            add(own.spread(1), z, z, -1)
            add(own.spread(0), w, w, 1, factor=1)
            add(own.G, w, z, -1j)
            add(own.G, z, w, 1j)
            for sign in (1, -1) if own.block.real else (1,):
                add(own.D, end, end, 1, factor=2)
                add(own.G, end, end, sign)
                end += repeats(own.block)
        variables, self.rows, self.columns, self.values, self.factors = map(
            np.array, zip(*listed, strict=True)
        )
        self.size, self.owners = end, np.eye(structure.variables)[variables]

    def coefficients(self, level: Number, limit: Number) -> Complex[Array, " entries"]:
        return jnp.stack([1.0, level, limit])[self.factors] * self.values

    def matrix(self, x: Variables, level: Number, limit: Number = 0.0) -> Complex[Array, "k k"]:
        """P."""
        entries = self.coefficients(level, limit) * (self.owners @ x)
        return jnp.zeros((self.size, self.size), complex).at[self.rows, self.columns].add(entries)

    def multiplier(self, x: Variables, level: Number) -> Complex[Array, "channels channels"]:
        """The part of P that makes F."""
        return self.matrix(x, level)[: self.z + self.w, : self.z + self.w]

    def value(self, M: Response, x: Variables) -> Float[Array, ""]:
        """The least level at which these scalings hold."""
        P, V = self.multiplier(x, 1.0), jnp.vstack([M, jnp.eye(self.w)])
        root = lapack.inverse_root(P[self.z :, self.z :])
        V, P = V @ root.conj().T, P.at[self.z :, self.z :].set(0)
        return lapack.eigh(-V.conj().T @ P @ V)[0][-1]

    def is_within(self, x: Variables, limit: Number) -> Flag:
        """Whether the inequalities hold that do not involve M."""
        first = self.z + self.w
        return all_finite(lapack.inverse_root(self.matrix(x, 0.0, limit)[first:, first:]))

    def dual_root(self, M: Response, x: Variables, level: Number, limit: Number) -> Array:
        """Y with YYᴴ = V(VᴴPV)⁻¹Vᴴ."""
        free = self.size - self.z
        V = jnp.vstack([jnp.pad(M, ((0, 0), (0, free - self.w))), jnp.eye(free)])
        return V @ lapack.inverse_root(V.conj().T @ self.matrix(x, level, limit) @ V).conj().T

    def newton_step(
        self, M: Response, x: Variables, level: Number, limit: Number, trace: Variables
    ) -> tuple[Variables, Float[Array, ""]]:
        """With its decrement, for trace·x − log det VᴴPV. The first term fixes the size of x."""
        Y, own = self.dual_root(M, x, level, limit), self.coefficients(level, limit)
        W = own[:, None] * (Y @ Y.conj().T)[self.columns][:, self.rows]
        gradient = trace - jnp.diag(W).real @ self.owners
        hessian = jnp.matmul(self.owners.T, (W * W.T).real) @ self.owners
        units = jnp.diag(hessian) ** -0.5
        hessian = hessian * jnp.outer(units, units) + few_roundings() * jnp.eye(len(x))
        root = lapack.inverse_root(hessian) * units[None]
        return -root.T @ (root @ gradient), safe_norm(root @ gradient)


class Centre(NamedTuple):
    x: Variables
    # λ and κ, for which it is the centre.
    level: Number
    limit: Number
    # The least level at which it holds.
    value: Number


def unscaled(structure: Structure) -> Centre:
    zero = np.zeros(())
    return Centre(Inequalities(structure).identity, zero, zero, zero)


class _Search(NamedTuple):
    centre: Centre
    steps: Count
    ended: Flag


def centre_at(structure: Structure, M: Response, start: Centre, wanted: Number) -> Centre:
    """At the level `wanted`, or at the least if that is higher. Its value is valid in any case."""
    lmi, gain = Inequalities(structure), rough_gain(structure, M)
    limit = largest_multiplier() * jnp.where(gain > 0, gain, jnp.sqrt(wanted))
    given = start.x * jnp.where(structure.is_G, jnp.minimum(limit / or_one(start.limit), 1), 1)
    # With the trace of D taken in balanced units, the centre does not depend on those of M.
    logs = balancing_logs(structure, M.real**2 + M.imag**2, wanted)
    balanced, trace = lmi.identity * jnp.exp(2 * logs), lmi.identity * jnp.exp(-2 * logs)

    def step(state: _Search) -> _Search:
        level = state.centre.level
        # The best multiple of any point has this trace.
        x = state.centre.x * (lmi.size - lmi.z) / (trace @ state.centre.x)
        change, decrement = lmi.newton_step(M, x, level, limit, trace)
        x += change / (1 + jnp.where(decrement < _NEAR, 0, decrement))
        value = lmi.value(M, x)
        is_last = (level <= wanted) | (level - value <= agreement() * level)
        lowered = jnp.maximum(value + _KEPT_SLACK * (level - value), wanted)
        following = jnp.where((decrement < _NEAR) & ~is_last, lowered, level)
        # Only rounding takes such a step out of the feasible set.
        holds = (value < level) & lmi.is_within(x, limit)
        centre = select(holds, Centre(x, following, limit, value), state.centre)
        ended = ~holds | (is_last & (decrement < _CENTRED)) | (state.steps >= _MAX_STEPS)
        return _Search(centre, state.steps + 1, ended)

    values = jax.vmap(lambda x: lmi.value(M, x))(jnp.stack([given, balanced]))
    is_far = values[0] > jnp.maximum(values[1], _FAR * wanted)
    x, value = select(is_far, (balanced, values[1]), (given, values[0]))
    first = Centre(x, jnp.maximum(value * (1 + _FIRST_SLACK), wanted), limit, value)
    return repeat(lambda state: ~state.ended, step, _Search(first, np.int_(0), np.False_)).centre


def worst_inputs(structure: Structure, M: Response, centre: Centre) -> Complex[Array, "w w"]:
    """A root of F⁻¹. At the least level, its columns combine the inputs that attain the bound."""
    lmi = Inequalities(structure)
    return lmi.dual_root(M, *centre[:3])[lmi.z : lmi.z + lmi.w, : lmi.w]


def gradient_in_response(structure: Structure, M: Response, centre: Centre) -> Response:
    """S with dβ = Re Σ S·dM at the least level. F⁻¹ weighs eigenvalues that tie."""
    lmi, w = Inequalities(structure), worst_inputs(structure, M, centre)
    P, stacked = lmi.multiplier(centre.x, 1.0), jnp.vstack([M @ w, w])
    size = jnp.sum(w.conj() * (P[lmi.z :, lmi.z :] @ w)).real * jnp.sqrt(centre.value)
    return jnp.nan_to_num(-(P[: lmi.z] @ stacked).conj() @ w.T / size)
