"""The H2 regulator and filter of a plant (LQG), from which every other Riccati design starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._linalg.safe import safe_norm
from .._systems.bilinear import state_feedthrough
from .._systems.connect import control_path, dual, gain_at_infinity, inject, sensors
from .._systems.plant import Plant, plant_of
from .._systems.statespace import StateSpace, pad, static_gain, system_of
from .._tracing.control import Flag, numbers, staged
from .._tracing.programs import compiled
from .regulator import Convergence, Regulator, no_regulator, regulate, regulate_from
from .stabilizing import AddedWeight


class Lqg(NamedTuple):
    """`filter` is the regulator of the dual plant, and None in state feedback."""

    control: Regulator
    filter: Regulator | None

    def penalized(self, plant: Plant) -> Plant:
        """The plant for which these are exactly optimal: with more outputs and more noise."""
        A, B, Bw, Dzw, p = plant.A, plant.B, plant.Bw, plant.Dzw, plant.B.shape[1]
        C, D = _penalized(plant.C, plant.D, self.control)
        if self.filter is None:
            sensing = (None, plant.Dyw, plant.Dyu)
            return plant_of(A, B, Bw, C, D, pad(Dzw, 2 * p), *sensing, image=plant._image)
        Cy, Dyw, _ = sensors(plant)
        Bw, Dyw = (matrix.T for matrix in _penalized(Bw.T, Dyw.T, self.filter))
        Dzw = pad(Dzw, 2 * p, 2 * len(Cy))
        return plant_of(A, B, Bw, C, D, Dzw, Cy, Dyw, plant.Dyu, image=plant._image)

    def least_h2(self, plant: Plant) -> Float[Array, ""]:
        """The H2 optimum of `plant`, which is penalized already."""
        S = self.control.factor
        from_noise = jnp.vstack([plant.Dzw, S @ plant.Bw])
        if plant.Dyw is None:
            return safe_norm(from_noise)
        # The input could cancel the part along `movable`, if it knew w and the estimate's error.
        # The measurement reveals only their part along `seen`.
        movable = self.control.effects(control_path(plant))
        unavoidable = from_noise - movable @ (movable.T @ from_noise)
        if self.filter is None:
            return safe_norm(unavoidable)
        seen = self.filter.effects(control_path(dual(plant)))
        from_error = jnp.vstack([plant.C, S @ plant.A]) @ self.filter.factor.T
        wanted = movable.T @ jnp.hstack([from_noise, from_error])
        return jnp.hypot(safe_norm(unavoidable), safe_norm(wanted - wanted @ seen @ seen.T))

    def least_continuous_h2(self, plant: Plant) -> Float[Array, ""]:
        """Of an image. Its square is tr(BwᵀXBw) + tr(DᵀD·KYKᵀ), in the continuous plant's terms."""
        S = self.control.factor
        if self.filter is None:
            return 2**0.5 * safe_norm(S @ state_feedthrough(plant.A, plant.Bw))
        plant = inject(plant, static_gain(gain_at_infinity(plant)))
        both = state_feedthrough(plant.A, jnp.hstack([plant.Bw, self.filter.factor.T]))
        noise, error = jnp.split(2**0.5 * both, [plant.Bw.shape[1]], axis=1)
        gain = self.control.effects(control_path(plant)).T @ jnp.vstack([plant.C, S @ plant.A])
        return jnp.hypot(safe_norm(S @ noise), safe_norm(gain @ error))


def _penalized(C: Array, D: Array, regulator: Regulator) -> tuple[Array, Array]:
    p = len(regulator.ridge)
    C, D = jnp.vstack([C, regulator.penalty]), pad(D, p)
    return pad(C, p), jnp.vstack([D, jnp.diag(regulator.ridge)])


def sides(plant: Plant) -> int:
    """How many regulators the plant needs."""
    return 1 if plant.Cy is None else 2


def no_lqg(plant: Plant) -> Lqg:
    """A placeholder."""
    n, p = plant.B.shape
    return Lqg(no_regulator(n, p), None if plant.Cy is None else no_regulator(n, len(plant.Cy)))


@compiled
def paths_and_sensors(plant: Plant) -> list[tuple[StateSpace, Array]]:
    """Of each side. Rows of zeros let the two sides of a square plant share their programs."""
    if plant.Cy is None:
        return [(control_path(plant), sensors(plant)[0])]

    def padded(path: StateSpace) -> StateSpace:
        rows = max(plant.Dzw.shape) - len(path.C)
        return system_of(path.A, path.B, pad(path.C, rows), pad(path.D, rows))

    return [(padded(control_path(plant)), plant.Cy), (padded(control_path(dual(plant))), plant.B.T)]


@staged
def lqg_design(
    plant: Plant, steps: Int[Array, " sides"], added_weight: AddedWeight
) -> tuple[Lqg, Convergence]:
    """The convergence has an entry for each side."""
    results = [
        regulate(path, sensed, steps[side], added_weight)
        for side, (path, sensed) in enumerate(paths_and_sensors(plant))
    ]
    regulators, progress = zip(*results, strict=True)
    both = Lqg(regulators[0], None if plant.Cy is None else regulators[1])
    return both, jax.tree.map(lambda *entries: numbers().stack(entries), *progress)


@staged
def lqg_from(plant: Plant, earlier: Lqg) -> tuple[Lqg, Flag]:
    """In output feedback, with whether it was found. A side that was not stays as it was."""
    assert earlier.filter is not None
    (path, _), (dual_path, _) = paths_and_sensors(plant)
    control, controls = regulate_from(path, earlier.control)
    kalman, observes = regulate_from(dual_path, earlier.filter)
    return Lqg(control, kalman), controls & observes
