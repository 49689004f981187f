"""Every closed loop of a plant as one matrix, whose norm is at most its H∞ norm.

    T = T₀ + G·Q·H        ‖T‖₂² = J₀² + ‖Q‖₂²        T(F) = Σ Tₖ ⊗ Fᵏ

T₀ is the H2 optimum, and G and H are inner (lossless). The basis is a constant and the functions of
some sections, and F is a delay projected on it. T(F) takes a signal in that basis through T, and
projects the output. It depends only on T's own coefficients in the basis, and the matrix of a
product is the product of the matrices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.factors import left_inverse
from .._linalg.stein import solve_stein
from .._poles.sections import Sections, delay
from .._riccati.level_search import LevelProblem, Weights, h2_controller
from .._riccati.lqg import Lqg
from .._riccati.regulator import Regulator
from .._riccati.synthesis import Synthesis, bounding_problem, bounding_rate
from .._systems.connect import control_path, disturbance_path, dual, inject, sensors
from .._systems.plant import Plant
from .._systems.plant_image import with_free_feedthrough
from .._systems.statespace import StateSpace, series, static_gain, system_of, transpose
from .._tracing.control import Number, select, staged
from .._tracing.programs import compiled

Parameter = Float[Array, "functions p innovations"]


class InnerForm(NamedTuple):
    """T = nominal + left·Q·right, for a stable Q with ‖T‖₂² = least_h2² + ‖Q‖₂²."""

    nominal: StateSpace
    left: StateSpace
    right: StateSpace
    least_h2: Number
    # The gain of `right`, if time is continuous. Otherwise `right` is lossless.
    gain: Number | None = None


@staged
def inner_form(plant: Plant, synthesis: Synthesis) -> InnerForm:
    """Of the problem that proved the `lower_bound` of `synthesis`, which must be above zero."""
    if plant._image is None:
        return _around_optimum(*bounding_problem(plant, synthesis))
    return _around_continuous_optimum(*bounding_problem(plant, synthesis), bounding_rate(synthesis))


@compiled
def _around_optimum(plant: Plant, lqg: Lqg) -> InnerForm:
    penalized = lqg.penalized(plant)
    optimum = h2_controller(LevelProblem(plant, penalized, lqg, Weights(1.0, None)))
    if lqg.filter is None:
        # The state shows the part of w that moves it, one sample late.
        q = plant.Bw.shape[1]
        right = system_of(jnp.zeros((q, q)), left_inverse(plant.Bw) @ plant.Bw, jnp.eye(q))
    else:
        right = transpose(_lossless(control_path(dual(plant)), lqg.filter))
    nominal = disturbance_path(inject(plant, optimum))
    left = _lossless(control_path(plant), lqg.control)
    return InnerForm(nominal, left, right, lqg.least_h2(penalized))


@compiled
def _around_continuous_optimum(plant: Plant, lqg: Lqg, rate: Array) -> InnerForm:
    """At a `rate` of 1, `right` gets the factor (1 + z⁻¹)/√2 that keeps the H2 norm finite.

    At a higher one, it is the discrete optimum, whose H2 norm counts √(rate/2) times.
    """
    is_exact, regulator, penalized = rate == 1, lqg.control, lqg.penalized(plant)
    left = _lossless(control_path(plant), regulator)
    if lqg.filter is None:
        # In the discrete optimum the input sees w, and cancels what it can of its first effect.
        first = regulator.effects(control_path(plant)).T @ jnp.vstack(
            [plant.Dzw, regulator.factor @ plant.Bw]
        )
        direct = jnp.where(is_exact, regulator.gain @ sensors(plant)[1], -regulator.active @ first)
        nominal = system_of(
            left.A, plant.Bw + plant.B @ direct, left.C, plant.Dzw + plant.D @ direct
        )
        right = static_gain(jnp.eye(plant.Bw.shape[1]))
    else:
        both = (plant, with_free_feedthrough(plant))
        nominal = select(is_exact, *(_around_optimum(own, lqg).nominal for own in both))
        right = transpose(_lossless(control_path(dual(plant)), lqg.filter))
    gain, identity = jnp.where(is_exact, 0.5, 2 / rate) ** 0.5, jnp.eye(len(right.D))
    right = series(
        right, system_of(0 * identity, identity, is_exact * gain * identity, gain * identity)
    )
    least = jnp.where(is_exact, lqg.least_continuous_h2(penalized), lqg.least_h2(penalized) / gain)
    return InnerForm(nominal, left, right, least, gain)


def _lossless(path: StateSpace, optimal: Regulator) -> StateSpace:
    """From a departure from the optimal law to z, which gains exactly its energy."""
    A, B, C, D, gain = path.A, path.B, path.C, path.D, optimal.gain
    return system_of(A + B @ gain, B @ optimal.active, C + D @ gain, D @ optimal.active)


class Compression(NamedTuple):
    """The closed loops of an `InnerForm`, as matrices."""

    # The matrix of each basis function.
    functions: Float[Array, "functions functions functions"]
    nominal: Float[Array, "functions m q"]
    left: Float[Array, "m functions p functions"]
    right: Float[Array, "innovations functions q functions"]

    def at(self, Q: Parameter) -> Float[Array, "rows columns"]:
        return self.matrix(self.coefficients(Q))

    def coefficients(self, Q: Parameter) -> Float[Array, "functions m q"]:
        """Those of the closed loop, in the basis."""
        moved = jnp.einsum("aipj,jpr->iar", self.left, Q)
        return self.nominal + jnp.einsum("riqj,jar->iaq", self.right, moved)

    def matrix(self, closed: Float[Array, "functions m q"]) -> Float[Array, "rows columns"]:
        count, m, q = closed.shape
        return _blocks(closed, self.functions).reshape(m * count, q * count)


def compress(form: InnerForm, sections: Sections) -> Compression:
    F, bank = (delay() + sections).system().A, sections.system()
    # The coefficients of Σ Fᵏz⁻ᵏ are the basis functions at F.
    identity = jnp.eye(len(F))
    functions = _coefficients(system_of(F, identity, F, identity), bank)
    left, right = (_blocks(_coefficients(own, bank), functions) for own in (form.left, form.right))
    return Compression(functions, _coefficients(form.nominal, bank), left, right)


def for_continuous_h2(loops: Compression, sections: Sections) -> Compression:
    """√2·T/(1 + z⁻¹), whose H2 norm is the continuous one of every T that has any."""
    F = (delay() + sections).system().A
    divide = 2**0.5 * lapack.inverse(jnp.eye(len(F)) + F)
    left = jnp.einsum("ij,ajpk->aipk", divide, loops.left)
    return loops._replace(nominal=jnp.tensordot(divide, loops.nominal, 1), left=left)


def _coefficients(system: StateSpace, bank: StateSpace) -> Float[Array, "functions m q"]:
    """The system's inner products with a constant, and with the states of `bank`."""

    def of_column(b: Array) -> Array:
        return system.C @ solve_stein(system.A, bank.A.T, b[:, None] @ bank.B.T)

    return jnp.concatenate([system.D[None], jax.vmap(of_column)(system.B.T).transpose(2, 1, 0)])


def _blocks(coefficients: Array, functions: Array) -> Float[Array, "m functions q functions"]:
    return jnp.einsum("kab,kij->aibj", coefficients, functions)
