"""The LQR gain, by Hewer's policy iteration (Newton's method) on square-root factors.

    X = (A + BK)ᵀX(A + BK) + (C + DK)ᵀ(C + DK)        K ← −(DᵀD + BᵀXB)⁻¹(BᵀXA + DᵀC)

Working with C + DK, and never with CᵀC, keeps a cost that should be zero at zero. Each step is also
the exact optimum of a problem with a little more weight on the state. Where a zero on the circle
leaves no optimum, a pole halves its distance to it at every step. So stopping early regularizes the
problem, in a way that no units or realization affect.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg import lapack
from .._linalg.factors import square_factor
from .._linalg.safe import or_one, safe_norm
from .._linalg.stein import square_until_decayed
from .._linalg.tolerances import agreement, epsilon, half_precision, rounding
from .._systems.rounding import rounding_effect
from .._systems.statespace import StateSpace, pad, system_of
from .._tracing.control import repeat, select, staged, zeros
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .stabilizing import AddedWeight, stabilizing_gain

# Enough to halve a pole's distance from 1 down to rounding, for a zero of multiplicity two.
MAX_STEPS = 120
# A step that halves a pole's distance from the circle has a squared size of about 1/16.
_NOTICEABLE = 1e-3
# A gain that is large already may still grow by this factor in a step.
_GROWTH = 100.0


def _largest_loop_gain() -> float:
    """A leap to a larger one is not taken, since rounding grows with its square."""
    return 2 / agreement()


def _longest_time_constant() -> float:
    """In samples. A pole moved to a longer time constant is not clearly stable any more."""
    return 8 / half_precision()


def _harmless_rounding() -> float:
    """2e-5 of a loop's gain, which is well within the default tolerance of a design."""
    return 20 * agreement()


class Regulator(NamedTuple):
    """u = gain·x costs ‖factor·x‖², and is optimal, once z also has penalty·x and ridge∘u."""

    gain: Float[Array, "p n"]
    factor: Float[Array, "n n"]
    penalty: Float[Array, "p n"]
    ridge: Float[Array, " p"]
    # Its columns are input directions with orthonormal effects, but for the `idle`, with none.
    directions: Float[Array, "p p"]
    idle: Bool[Array, " p"]

    def effects(self, path: StateSpace) -> Float[Array, "outputs p"]:
        """What each direction does to z now, stacked on what it does to the later cost."""
        return jnp.vstack([path.D, self.factor @ path.B]) @ self.active

    def is_modified(self) -> Bool[Array, ""]:
        return self.penalty.any() | self.ridge.any()

    @property
    def active(self) -> Float[Array, "p p"]:
        return jnp.where(self.idle[None, :], 0, self.directions)


class Convergence(NamedTuple):
    stabilized: Bool[Array, ""]
    # The problem as posed is solved, and `penalty` is zero.
    optimal: Bool[Array, ""]
    # Also, no pole had to move to the edge of the circle.
    regular: Bool[Array, ""]
    # The last step whose gain is clearly stabilizing, and whose loop rounding does not change.
    clear_steps: Int[Array, ""]
    # The `_rounding_effect` on the last step's loop. It is zero if that is harmless.
    sensitivity: Float[Array, ""]
    # Whether it is rounding, and not the distance from the circle, that limits `clear_steps`.
    stops_short: Bool[Array, ""]


class _Iteration(NamedTuple):
    steps: Int[Array, ""]
    # The last step whose gain proved to be stabilizing, and the one that is next to be measured.
    accepted: Regulator
    proposed: Regulator
    held_back: Bool[Array, ""]
    small_steps: Int[Array, ""]
    clear_steps: Int[Array, ""]
    clear: Bool[Array, ""]
    sensitivity: Float[Array, ""]
    stops_short: Bool[Array, ""]
    stable: Bool[Array, ""]


@staged
def regulate(
    path: StateSpace,
    sensors: Float[Array, "sensors n"],
    steps: Int[Array, ""],
    added_weight: AddedWeight,
) -> tuple[Regulator, Convergence]:
    """The regulator after `steps` improvements, or the optimal one if that comes sooner."""
    return _iterate_policy(path, *stabilizing_gain(path, sensors, added_weight), steps)


@compiled
def regulate_from(path: StateSpace, earlier: Regulator) -> tuple[Regulator, Bool[Array, ""]]:
    """From the gain of a nearby problem, with the same added weights. And whether that worked."""
    C, D = jnp.vstack([path.C, earlier.penalty]), pad(path.D, len(earlier.ridge))
    penalized, steps = system_of(path.A, path.B, C, D), jnp.array(MAX_STEPS)
    regulator, end = _iterate_policy(penalized, earlier.gain, earlier.ridge, steps)
    # Next to the circle, rounding may keep the steps from ever becoming small.
    found = end.optimal | (end.stabilized & earlier.is_modified())
    return select(found, regulator._replace(penalty=earlier.penalty), earlier), found


def no_regulator(n: int, p: int) -> Regulator:
    """A placeholder."""
    shapes = ((p, n), (n, n), (p, n), (p,), (p, p))
    return Regulator(*(zeros(shape) for shape in shapes), idle=zeros(p, bool))


@compiled
def _iterate_policy(
    path: StateSpace, gain: Array, ridge: Array, steps: Array
) -> tuple[Regulator, Convergence]:
    n, p = path.B.shape
    path = system_of(path.A, path.B, pad(path.C, p), jnp.vstack([path.D, jnp.diag(ridge)]))

    def unfinished(state: _Iteration) -> Array:
        return state.stable & (state.small_steps < 2) & (state.steps <= steps)

    def iterate(state: _Iteration) -> _Iteration:
        factor, size, time_constant = _measure(path, state.proposed)
        stable = jnp.isfinite(factor).all()
        small = (state.steps > 0) & (size <= half_precision())
        effect = jnp.where(stable, _rounding_effect(path, state.proposed), state.sensitivity)
        sensitivity = jnp.where(effect > _harmless_rounding(), effect, 0)
        is_quick = time_constant <= _longest_time_constant()
        clear = stable & jnp.where(time_constant > 0, is_quick, state.clear)
        proposed, held_back = _improve(path, state.proposed, factor)
        return _Iteration(
            steps=state.steps + 1,
            accepted=select(stable, state.proposed, state.accepted),
            proposed=proposed,
            held_back=held_back,
            small_steps=jnp.where(small & stable, state.small_steps + 1, 0),
            clear_steps=jnp.where(clear & (sensitivity == 0), state.steps, state.clear_steps),
            clear=clear,
            sensitivity=sensitivity,
            stops_short=state.stops_short | (clear & (sensitivity > 0)),
            stable=stable,
        )

    zero, true = jnp.array(0), jnp.array(True)
    unmeasured = jnp.full((n, n), jnp.nan, float)
    first = Regulator(gain, unmeasured, jnp.zeros((p, n)), ridge, jnp.eye(p), jnp.zeros(p, bool))
    start = _Iteration(zero, first, first, ~true, zero, zero, true, jnp.zeros(()), ~true, true)
    end = repeat(unfinished, iterate, start)
    optimal = (end.small_steps >= 2) & ~end.held_back
    best = select(optimal, end.proposed._replace(penalty=jnp.zeros((p, n))), end.accepted)
    stabilized = jnp.isfinite(best.factor).all() & is_above_rounding(path.A, path.B, gain)
    optimal &= stabilized
    regular = optimal & end.clear & (end.sensitivity == 0)
    progress = (end.clear_steps, end.sensitivity, end.stops_short)
    return best, Convergence(stabilized, optimal, regular, *progress)


def _improve(path: StateSpace, last: Regulator, factor: Array) -> tuple[Regulator, Array]:
    """The best gain for one step when the cost after it is ‖factor·x‖², and if it is held back."""
    A, B, C, D, gain = path.A, path.B, path.C, path.D, last.gain
    later = jnp.vstack([jnp.abs(factor), jnp.abs(C) + jnp.abs(D) @ jnp.abs(gain)])
    terms = or_one(safe_norm(jnp.vstack([D, later @ jnp.abs(B)]), axis=0))
    effects = jnp.vstack([D, factor @ B]) / terms[None, :]
    U, values, Vt = lapack.svd(effects)
    outputs = jnp.vstack([C + D @ gain, factor @ (A + B @ gain)])
    avoidable, directions = U.T @ outputs, Vt.T / terms[:, None]

    # The loop gain that using each direction takes, times the strength of its effect.
    needed = jnp.sum((jnp.abs(B) @ jnp.abs(directions)).T * jnp.abs(avoidable), axis=1)
    useless = values <= rounding()
    too_weak = ~useless & (needed > values * (_largest_loop_gain() + _GROWTH * _loop_gain(B, gain)))
    idle = useless | too_weak
    directions /= jnp.where(idle, 1, values)[None, :]
    avoidable = jnp.where(idle[:, None], 0, avoidable)
    gain -= directions @ avoidable
    return Regulator(gain, factor, avoidable, last.ridge, directions, idle), too_weak.any()


class _Sums(NamedTuple):
    """Over the first `length` samples."""

    length: Float[Array, ""]
    factor: Float[Array, "n n"]
    # The Gramians of the step's change in the input, and of the input's reach.
    saved: Float[Array, "n n"]
    reached: Float[Array, "n n"]
    size: Float[Array, ""]
    time_constant: Float[Array, ""]


def _measure(path: StateSpace, step: Regulator) -> tuple[Array, Array, Array]:
    """The factor of a gain's cost (NaN if unstable), and the size and time constant of its step.

    The size is the squared Hilbert–Schmidt norm of the loop that the step closed: about the share
    of its distance from the circle by which a pole moved, squared. The time constant is that
    of the slowest pole that moved, or zero.
    """

    def extend(sums: _Sums, power: Array) -> _Sums:
        factor = lapack.triangular(jnp.vstack([sums.factor, sums.factor @ power]))
        saved = sums.saved + power.T @ sums.saved @ power
        reached = sums.reached + power @ sums.reached @ power.T
        size = jnp.abs(jnp.sum(saved * reached))
        time_constant = jnp.where(size - sums.size > _NOTICEABLE, sums.length, sums.time_constant)
        return _Sums(2 * sums.length, factor, saved, reached, size, time_constant)

    outputs, inputs = path.C + path.D @ step.gain, path.B @ step.active
    first = square_factor(outputs)
    zero = jnp.zeros(())
    start = _Sums(zero + 1, first, step.penalty.T @ step.penalty, inputs @ inputs.T, zero, zero)
    sums, terms = square_until_decayed((path.A + path.B @ step.gain,), start, extend)
    return jnp.where(jnp.isfinite(terms), sums.factor, jnp.nan), sums.size, sums.time_constant


def _rounding_effect(path: StateSpace, step: Regulator) -> Float[Array, ""]:
    """On the response from the active inputs to z, whose gain is about 1."""
    A, B, C, D, K = path.A, path.B, path.C, path.D, step.gain
    loop = system_of(A + B @ K, B @ step.active, C + D @ K, jnp.zeros_like(D))
    return rounding_effect(loop, jnp.ones(()), jnp.abs(A) + jnp.abs(B) @ jnp.abs(K))


def is_above_rounding(A: Float[Array, "n n"], B: Float[Array, "n p"], K: Array) -> Bool[Array, ""]:
    """False if the gain is so large that it must be acting through rounding errors in B."""
    return epsilon() * _loop_gain(B, K) < 1e-3 * (1 + jnp.sum(jnp.abs(jnp.diag(A))))


def _loop_gain(B: Float[Array, "n p"], K: Float[Array, "p n"]) -> Float[Array, ""]:
    """A size of BK that no choice of units changes."""
    return constant(jnp.sum(jnp.abs(B) * jnp.abs(K.T)))
