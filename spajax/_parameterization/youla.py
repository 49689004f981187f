"""The Youla parameterization, in which the closed loop is affine in the controller's free part.

    u = K₀ y + Q e        e = T₂₁ w        T = T₁₁ + T₁₂ Q T₂₁

K₀ is a nominal controller that stabilizes the plant. T₁₁ and T₁₂ are its closed loop, from w and
from a signal added to u. The innovation e is what the measurements reveal about w. It does not
depend on u, so every stable Q keeps the loop stable.

On an image with a fixed feedthrough, each function of Q has the factor (z + 1)/√2, which makes it
strictly proper in s. The continuous H2 norm divides by the same, so the nullspace basis is as ever.
"""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._linalg.safe import on_circle
from .._poles.sections import Sections, delay
from .._riccati.lqg import Lqg
from .._systems.connect import disturbance_path, shape_error, without_feedthrough
from .._systems.norms import h2_of
from .._systems.plant import Plant, plant_of
from .._systems.plant_image import for_h2, has_fixed_feedthrough
from .._systems.statespace import StateSpace, system_of, transpose, with_fields
from .._tracing.control import Count, Flag, Number
from .._tracing.programs import compiled

Coefficients = Float[Array, "functions p innovations"]


class Youla(eqx.Module):
    """Its error is weight·(T − target). Saved responses rely on the order of the fields."""

    plant: Plant
    target: StateSpace | None
    weight: StateSpace | None
    # The part of K₀ that acts on the measurements, less their feedthrough from u.
    base: StateSpace
    # `whiten` gives the innovation unit covariance, and `colour` undoes that.
    whiten: eqx.AbstractVar[Array]
    colour: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def nominal(self, plant: Plant | None = None) -> Plant:
        """T₁₁ and T₁₂, as a stable plant. `plant` may have another w and z than this one's."""

    @abc.abstractmethod
    def innovation(self, plant: Plant | None = None) -> StateSpace:
        """T₂₁."""

    @abc.abstractmethod
    def controller(self, sections: Sections, H: Coefficients) -> StateSpace:
        """A realization with no inversion, which is internally stable on any plant."""

    @abc.abstractmethod
    def controller_order(self, poles: int) -> int: ...

    @abc.abstractmethod
    def h2_model(self) -> tuple[StateSpace, Float[Array, "n innovations"]]:
        """A system from Q's output to the error, and its state after each unit innovation."""

    def has_constant(self, poles: int) -> bool:
        """Whether a Q with so many poles has a feedthrough term."""
        return False

    def modes_to_cancel(self, order: int) -> Float[Array, "modes n"] | None:
        """Rows over the states of `h2_model`, in whose kernel every response must end."""
        return None

    def for_cost(self) -> Self:
        """Without any derivative that leaves the set of closed loops as it is."""
        return self

    def around(self, controller: StateSpace) -> Self:
        """With this as K₀, for a loop that will get no Q."""
        return with_fields(self, base=without_feedthrough(self.plant, controller))

    def function_count(self, poles: int) -> int:
        """Zero if there is no Q at all."""
        return poles + self.has_constant(poles)

    def error(self) -> Plant:
        """The nominal loop, with the error as its output."""
        return shape_error(self.nominal(), self.target, self.weight)

    def h2_error(self) -> Plant:
        """The same, with the w whose discrete H2 norm counts."""
        error = self.error()
        own = for_h2(disturbance_path(error), self.plant)
        return with_fields(error, Bw=own.B, Dzw=own.D)

    def h2_of(self, loop: StateSpace) -> Float[Array, ""]:
        return h2_of(for_h2(loop, self.plant))

    def generalized_plant(self) -> Plant:
        """The open plant with the error as its output. Only its own states are measured."""
        shaped, n = shape_error(self.plant, self.target, self.weight), len(self.plant.A)
        if shaped.Cy is not None or len(shaped.A) == n:
            return shaped
        A, B, Bw, C, D, Dzw = shaped.A, shaped.B, shaped.Bw, shaped.C, shaped.D, shaped.Dzw
        sensing = (np.eye(n, len(A)), self.plant.Dyw, self.plant.Dyu)
        return plant_of(A, B, Bw, C, D, Dzw, *sensing, image=self.plant._image)

    def basis_sections(self, sections: Sections) -> Sections:
        """With a constant term, the basis functions are z times those of these sections."""
        return delay() + sections if self.has_constant(sections.count) else sections

    def functions(self, sections: Sections) -> StateSpace:
        """The basis functions of Q, as the outputs of one system."""
        bank, count = sections.system(), sections.count
        if has_fixed_feedthrough(self.plant):
            return system_of(bank.A, bank.B, (bank.A + np.eye(count)) / 2**0.5, bank.B / 2**0.5)
        if not self.has_constant(count):
            return bank
        return system_of(bank.A, bank.B, np.eye(count + 1, count, -1), np.eye(count + 1, 1))

    def functions_at(
        self, sections: Sections, angles: Float[Array, " count"]
    ) -> Complex[Array, "count functions"]:
        functions, z = self.basis_sections(sections).at(angles), on_circle(angles)[:, None]
        if has_fixed_feedthrough(self.plant):
            return functions * (z + 1) / 2**0.5
        return functions * z if self.has_constant(sections.count) else functions

    def parameter(self, sections: Sections, H: Coefficients) -> StateSpace:
        """Q."""
        return combined(self.functions(sections), H)


def combined(functions: StateSpace, H: Coefficients) -> StateSpace:
    """Σ functionsₖ·Hₖ, with a state for each input and pole."""
    (_, p, r), bank = H.shape, transpose(functions)
    B = jnp.einsum("sk,kpr->spr", bank.B, H).reshape(bank.order * p, r)
    D = jnp.einsum("k,kpr->pr", bank.D[0], H)
    return system_of(jnp.kron(bank.A, jnp.eye(p)), B, jnp.kron(bank.C, jnp.eye(p)), D)


class NominalLoop(NamedTuple):
    """A parameterization, and whether its nominal controller works."""

    youla: Youla
    status: Count
    # Whether the gain or the observer is that of a regularized problem.
    regularized: Flag
    # In so many samples the loop with Q = 0 dies out.
    decay_steps: Number
    # What the Kalman filter came from, if there is one.
    lqg: Lqg | None = None


@compiled
def controller_of(youla: Youla, sections: Sections, H: Coefficients) -> StateSpace:
    return youla.controller(sections, H)
