"""The plant under a nominal controller, with a port that keeps the closed loop affine.

Every controller here is u = nominal + Q e. The innovation e is what the measurements reveal
about w; it does not depend on u, so T = T₁₁ + T₁₂ Q T₂₁. In state feedback e = Bw w, and Q is
Φu − KΦx.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._poles.sections import Sections, delay
from .._systems.connect import (
    control_path,
    inject,
    pad,
    sensors,
    series,
    shape_error,
    transpose,
    with_feedthrough,
)
from .._systems.plant import Plant, plant_of
from .._systems.statespace import StateSpace, static_gain, system_of
from .._tracing.control import Count
from .._tracing.programs import compiled

Coefficients = Float[Array, "functions p innovations"]


class Loop(eqx.Module):
    plant: Plant
    target: StateSpace | None
    weight: StateSpace | None
    # The nominal controller is `base` on the measurements, plus `gain` on the observer's state.
    base: StateSpace
    gain: Float[Array, "p n"] | None
    observer: Float[Array, "n sensors"] | None
    # `whiten` gives the innovation unit covariance, and `colour` undoes that.
    whiten: Float[Array, "white innovations"]
    colour: Float[Array, "innovations white"]
    # For the paper's class: the projector on the modes that Q must cancel.
    unstable: Float[Array, "n n"] | None

    def nominal(self, plant: Plant | None = None) -> Plant:
        """T₁₁ and T₁₂, as a stable plant. `plant` may differ from the loop's in w and z."""
        plant = self.plant if plant is None else plant
        if self.gain is None:
            return inject(plant, self.base)
        miss, n = self.innovation(plant), len(plant.A)
        BK, DK = plant.B @ self.gain, plant.D @ self.gain
        A = jnp.block([[plant.A + BK, -BK], [jnp.zeros((n, n)), miss.A]])
        Bw, C = jnp.vstack([plant.Bw, miss.B]), jnp.hstack([plant.C + DK, -DK])
        return plant_of(A, pad(plant.B, n), Bw, C, plant.D, plant.Dzw)

    def error(self) -> Plant:
        """The nominal plant with the weighted mismatch as its output."""
        return shape_error(self.nominal(), self.target, self.weight)

    def measured_error(self) -> Plant:
        """The open plant with that output. It shows the controller only what that may see."""
        shaped, n = shape_error(self.plant, self.target, self.weight), len(self.plant.A)
        if shaped.Cy is not None or len(shaped.A) == n:
            return shaped
        A, B, Bw, C, D, Dzw = shaped.A, shaped.B, shaped.Bw, shaped.C, shaped.D, shaped.Dzw
        return plant_of(A, B, Bw, C, D, Dzw, np.eye(n, len(A)))

    def innovation(self, plant: Plant | None = None) -> StateSpace:
        """T₂₁."""
        plant = self.plant if plant is None else plant
        if self.observer is None:
            return static_gain(plant.Bw)
        Cy, Dyw, _ = sensors(plant)
        A, B = plant.A - self.observer @ Cy, plant.Bw - self.observer @ Dyw
        return system_of(A, B, Cy, Dyw)

    @property
    def needs_white_innovation(self) -> bool:
        """A scalar T₂₁ commutes with a scalar Q, so then any observer will do."""
        return self.observer is not None and self.base.D.size * self.plant.Bw.shape[1] > 1

    def has_constant(self, sections: Sections) -> bool:
        """Whether Q has a feedthrough term. A given controller with no poles is left alone."""
        return self.observer is not None and (self.gain is not None or sections.count > 0)

    def has_functions(self, sections: Sections) -> bool:
        """Whether there is a Q at all."""
        return sections.count > 0 or self.has_constant(sections)

    def basis_sections(self, sections: Sections) -> Sections:
        """With a constant term, the basis functions are z times those of these sections."""
        return delay() + sections if self.has_constant(sections) else sections

    def functions(self, sections: Sections) -> StateSpace:
        """The basis functions of Q, as the outputs of one system."""
        bank = sections.system()
        if not self.has_constant(sections):
            return bank
        count = sections.count
        return system_of(bank.A, bank.B, np.eye(count + 1, count, -1), np.eye(count + 1, 1))

    def closed(self, nominal: Plant, innovation: StateSpace, Q: StateSpace) -> StateSpace:
        """T₁₁ + T₁₂ Q T₂₁ in block-triangular form, with the states of `nominal` first."""
        drive, path = series(innovation, Q), control_path(nominal)
        A = jnp.vstack(
            [
                jnp.hstack([path.A, path.B @ drive.C]),
                jnp.pad(drive.A, ((0, 0), (path.order, 0))),
            ]
        )
        B = jnp.vstack([nominal.Bw + path.B @ drive.D, drive.B])
        C = jnp.hstack([path.C, path.D @ drive.C])
        return system_of(A, B, C, nominal.Dzw + path.D @ drive.D)

    def parameter(self, sections: Sections, H: Coefficients) -> StateSpace:
        """Q, with a state for each input and pole."""
        _, p, r = H.shape
        bank = transpose(self.functions(sections))
        B = jnp.einsum("sk,kpr->spr", bank.B, H).reshape(sections.count * p, r)
        D = jnp.einsum("k,kpr->pr", bank.D[0], H)
        return system_of(jnp.kron(bank.A, jnp.eye(p)), B, jnp.kron(bank.C, jnp.eye(p)), D)

    def controller_order(self, poles: int) -> int:
        n, p = self.plant.B.shape
        observes = self.observer is not None and (self.gain is not None or poles > 0)
        return self.base.order + poles * p + n * observes

    def controller(self, sections: Sections, H: Coefficients) -> StateSpace:
        """A realization with no inversion, which is internally stable on any plant."""
        plant, base = self.plant, self.base
        if not self.has_functions(sections):
            return with_feedthrough(plant, base)
        Q = self.parameter(sections, H)
        if self.observer is None:
            return add_disturbance_feedback(plant, base, Q)
        Cy, _, _ = sensors(plant)
        gain = jnp.zeros_like(plant.B.T) if self.gain is None else self.gain
        C, D = jnp.hstack([gain - Q.D @ Cy, base.C, Q.C]), base.D + Q.D
        others = base.order + Q.order
        into_estimate = pad(plant.B, others)
        sensing = jnp.vstack([self.observer, jnp.zeros_like(base.B), Q.B])
        A = block_diag(plant.A, base.A, Q.A) + into_estimate @ C - pad(sensing @ Cy, 0, others)
        B = jnp.vstack([self.observer, base.B, Q.B]) + into_estimate @ D
        return with_feedthrough(plant, system_of(A, B, C, D))


def count_unstable(loop: Loop) -> Count:
    """How many modes Q must cancel."""
    return np.int_(0) if loop.unstable is None else _rank(loop.unstable)


@compiled
def _rank(projector: Array) -> Array:
    return jnp.round(jnp.trace(projector)).astype(int)


def add_disturbance_feedback(plant: Plant, base: StateSpace, Q: StateSpace) -> StateSpace:
    """The state feedback u = base(x) + Q(x⁺ − Ax − Bu), for a strictly proper Q.

    Its state is Q's less Q.B·x, which can be updated without x⁺.
    """
    C, D, echo = jnp.hstack([base.C, Q.C]), base.D + Q.C @ Q.B, Q.B @ plant.B
    A = block_diag(base.A, Q.A) - jnp.pad(echo, ((base.order, 0), (0, 0))) @ C
    B = jnp.vstack([base.B, Q.A @ Q.B - Q.B @ plant.A - echo @ D])
    return system_of(A, B, C, D)
