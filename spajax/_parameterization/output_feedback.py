"""The Youla parameterization for output feedback, in observer-based form.

    x̂⁺ = A x̂ + B u + L e        e = y − Cy x̂ − Dyu u        u = base(y) + K x̂ + Q e

L is the Kalman filter's gain, so the innovation e is white. The nominal controller is the gain K on
the estimate, or a controller `base` of its own.
"""

from typing import Any, Self, cast

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.stein import decay_steps, solve_stein
from .._poles.sections import Sections
from .._riccati.central import h2_gain, innovation_gain, kalman_filter
from .._riccati.lqg import Lqg, paths_and_sensors
from .._riccati.stabilizing import AddedWeight, stabilizing_gain
from .._riccati.synthesis import Synthesis
from .._status import Status, first_failure
from .._systems.connect import control_path, gain_at_infinity, inject, sensors, with_feedthrough
from .._systems.plant import Plant, plant_of
from .._systems.plant_image import has_fixed_feedthrough
from .._systems.statespace import StateSpace, pad, series, static_gain, system_of, with_fields
from .._tracing.control import Flag, numbers, zeros
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .youla import Coefficients, NominalLoop, Youla


class OutputFeedback(Youla):
    gain: Float[Array, "p n"] | None
    observer: Float[Array, "n sensors"]
    whiten: Float[Array, "sensors sensors"]
    colour: Float[Array, "sensors sensors"]

    def nominal(self, plant: Plant | None = None) -> Plant:
        plant = self.plant if plant is None else plant
        loop = inject(plant, self.base)
        if self.gain is None:
            return loop
        # K x̂ is K x less K times the estimation error, whose states come last.
        error, n, k = self.innovation(plant), len(plant.A), self.base.order
        BK, DK = loop.B @ self.gain, loop.D @ self.gain
        A = jnp.block([[loop.A + pad(BK, 0, k), -BK], [jnp.zeros((n, n + k)), error.A]])
        Bw, C = jnp.vstack([loop.Bw, error.B]), jnp.hstack([loop.C + pad(DK, 0, k), -DK])
        return plant_of(A, pad(loop.B, n), Bw, C, loop.D, loop.Dzw)

    def innovation(self, plant: Plant | None = None) -> StateSpace:
        plant = self.plant if plant is None else plant
        Cy, Dyw, _ = sensors(plant)
        return system_of(plant.A - self.observer @ Cy, plant.Bw - self.observer @ Dyw, Cy, Dyw)

    def around(self, controller: StateSpace) -> Self:
        return with_fields(super().around(controller), gain=None)

    def has_constant(self, poles: int) -> bool:
        return self.has_observer(poles) and not has_fixed_feedthrough(self.plant)

    def has_observer(self, poles: int) -> bool:
        """A given controller with no poles is left as it is."""
        return self.gain is not None or poles > 0

    def controller(self, sections: Sections, H: Coefficients) -> StateSpace:
        """Its states are the observer's, those of `base`, and Q's."""
        plant, base = self.plant, self.base
        if not self.has_observer(sections.count):
            return with_feedthrough(plant, base)
        Q, (Cy, _, _) = self.parameter(sections, H), sensors(plant)
        gain = jnp.zeros_like(plant.B.T) if self.gain is None else self.gain
        C, D = jnp.hstack([gain - Q.D @ Cy, base.C, Q.C]), base.D + Q.D
        others = base.order + Q.order
        into_estimate = pad(plant.B, others)
        sensing = jnp.vstack([self.observer, jnp.zeros_like(base.B), Q.B])
        A = block_diag(plant.A, base.A, Q.A) + into_estimate @ C - pad(sensing @ Cy, 0, others)
        B = jnp.vstack([self.observer, base.B, Q.B]) + into_estimate @ D
        return with_feedthrough(plant, system_of(A, B, C, D))

    def controller_order(self, poles: int) -> int:
        n, p = self.plant.B.shape[-2:]
        return self.base.order + poles * p + n * self.has_observer(poles)

    def h2_model(self) -> tuple[StateSpace, Array]:
        """Of the part of the error that the innovations explain, one sample late.

        The whitened innovation is a state of its own, which turns output into state feedback.
        """
        error, innovation = self.h2_error(), self.innovation()
        path, r = control_path(error), len(self.whiten)
        if self.base.D.size * self.plant.Bw.shape[1] == 1:
            # A scalar T₂₁ commutes with a scalar Q, so this model is exact for any observer.
            path = series(series(innovation, static_gain(self.whiten)), path)
            drive, direct = jnp.pad(error.Bw, ((innovation.order, 0), (0, 0))), error.Dzw
        else:
            C, D = self.whiten @ innovation.C, self.whiten @ innovation.D
            cross = solve_stein(error.A, innovation.A.T, error.Bw @ innovation.B.T) @ C.T
            drive, direct = error.A @ cross + error.Bw @ D.T, error.C @ cross + error.Dzw @ D.T
        if has_fixed_feedthrough(self.plant):
            # With no constant in Q, the innovation acts from the next sample on.
            return path, drive @ self.whiten
        A, C = pad(jnp.hstack([path.A, drive]), r), jnp.hstack([path.C, direct])
        start = jnp.pad(self.whiten, ((path.order, 0), (0, 0)))
        return system_of(A, pad(path.B, r), C, path.D), start


def output_feedback(
    plant: Plant, target: StateSpace | None, weight: StateSpace | None, base: StateSpace | None
) -> OutputFeedback:
    """With no gain, and as yet no observer."""
    assert plant.Cy is not None
    (n, p), r = plant.B.shape, len(plant.Cy)
    base, unit = static_gain(np.zeros((p, r))) if base is None else base, cast(Any, np.eye(r))
    observer = {"gain": None, "observer": zeros((n, r)), "whiten": unit, "colour": unit}
    return OutputFeedback(plant, target, weight, base, **observer)


def with_kalman_filter(youla: OutputFeedback, lqg: Lqg, found: Flag, *, given: bool) -> NominalLoop:
    """`lqg` is a design for the plant alone. It supplies the gain too, unless K₀ is `given`."""
    observer, colour, gain, is_noisier, is_costlier = _kalman_gains(youla.plant, lqg)
    youla = with_fields(youla, observer=observer, whiten=lapack.inverse(colour), colour=colour)
    youla = youla if given else with_fields(youla, gain=gain)
    if youla.gain is not None and has_fixed_feedthrough(youla.plant):
        youla = _with_fixed_feedthrough(youla)
    regularized = is_noisier if given else is_noisier | is_costlier
    return _checked(youla, found, regularized, given)._replace(lqg=lqg)


@compiled
def _with_fixed_feedthrough(youla: OutputFeedback) -> OutputFeedback:
    """A gain D on the innovation is D on the measurements, and −D·Cy on the estimate."""
    plant, gain, (Cy, _, _) = youla.plant, cast(Array, youla.gain), sensors(youla.plant)
    model = system_of(plant.A, plant.B, Cy)
    D = innovation_gain(model, gain, youla.observer, gain_at_infinity(plant))
    return with_fields(youla, base=static_gain(D), gain=gain - D @ Cy)


@compiled
def _kalman_gains(plant: Plant, lqg: Lqg) -> tuple[Array, ...]:
    """L, the root of the innovation's covariance, K, and whether L and K are regularized."""
    penalized, kalman = lqg.penalized(plant), lqg.filter
    assert kalman is not None
    gains = (*kalman_filter(penalized, kalman), h2_gain(penalized, lqg))
    return *gains, kalman.is_modified(), lqg.control.is_modified()


def with_any_observer(youla: OutputFeedback, known: Synthesis | None) -> NominalLoop:
    """For a controller with no Q, where the observer only has to be stable.

    `known` is a design for a plant with the same first states.
    """
    if known is not None and known.lqg.filter is not None:
        dual_gain, found = known.lqg.filter.gain, known.found
    else:
        path, sensed = paths_and_sensors(constant(youla.plant))[1]
        dual_gain, found = stabilizing_gain(path, sensed, AddedWeight())[0], np.True_
    observer = _transposed(dual_gain, len(youla.plant.A))
    return _checked(with_fields(youla, observer=observer), found, np.False_, True)


@compiled
def _transposed(gain: Array, n: int) -> Array:
    return -gain.T[:n]


def _checked(youla: OutputFeedback, found: Flag, regularized: Flag, given: bool) -> NominalLoop:
    controlling, observing = map(decay_steps, _separated_dynamics(youla))
    status = first_failure(
        (given & (controlling == np.inf), Status.UNSTABLE_GAIN),
        (~found | (observing == np.inf), Status.NO_STABILIZING_SOLUTION),
    )
    return NominalLoop(youla, status, regularized, numbers().maximum(controlling, observing))


@compiled
def _separated_dynamics(youla: OutputFeedback) -> tuple[Array, Array]:
    """By the separation principle, the nominal loop has the modes of these two."""
    loop, gain = inject(youla.plant, youla.base), youla.gain
    controlled = loop.A if gain is None else loop.A + loop.B @ gain
    return controlled, youla.innovation().A
