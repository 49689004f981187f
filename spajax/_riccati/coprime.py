"""Robust stabilization of normalized coprime factors, by Glover and McFarlane.

For a loop u = K·(r − y) around y = G·(u + d), the least H∞ norm from (r, d) to (r − y, u) needs no
γ-iteration. With the solutions X and Z of the two H2 Riccati equations, it is

    √(1 + ρ(XZ))
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._linalg import lapack
from .._systems.connect import control_path, dual, with_feedthrough
from .._systems.norms import h2_of
from .._systems.plant import Plant
from .._systems.statespace import StateSpace, system_of
from .._tracing.control import Flag, Number, numbers, staged
from .._tracing.derivatives import constant, with_derivative
from .._tracing.programs import compiled
from .bisection import level_at
from .central import central
from .game import Level
from .lqg import Lqg, lqg_design
from .regulator import MAX_STEPS
from .stabilizing import AddedWeight


class Stabilized(NamedTuple):
    controller: StateSpace
    # NaN unless both Riccati equations were solved.
    least_level: Number
    found: Flag


@staged
def stabilize_robustly(plant: Plant, factor: Number) -> Stabilized:
    """The central controller of that loop's `plant`, for `factor` times its least level."""
    fixed = constant(plant)
    # Every input has a cost and every sensor noise, so there is nothing to regularize.
    lqg, end = lqg_design(fixed, numbers().full(2, MAX_STEPS), AddedWeight())
    least, inverse_gamma = _levels(plant, lqg, end.optimal, factor)
    level = level_at(fixed, lqg, constant(inverse_gamma))
    controller = _controller(plant, lqg, level._replace(inverse_gamma=inverse_gamma))
    return Stabilized(controller, least, end.optimal.all() & level.feasible)


@compiled
def _levels(plant: Plant, lqg: Lqg, solved: Array, factor: Array) -> tuple[Array, Array]:
    """The least, and the inverse of `factor` times that."""
    assert lqg.filter is not None
    X_root, Z_root = lqg.control.factor, lqg.filter.factor
    U, values, Vt = lapack.svd(X_root @ Z_root.T)
    states = (Z_root.T @ Vt[:1].T, X_root.T @ U[:, :1])
    least = jnp.sqrt(1 + with_derivative(values[0] ** 2, _costs_from, plant, (lqg, states)))
    return jnp.where(solved.all(), least, jnp.nan), 1 / (factor * least)


def _costs_from(plant: Plant, held: tuple[Lqg, tuple[Array, Array]]) -> Array:
    """ρ(XZ) moves as aᵀXa + bᵀZb for two states a and b, and those as the costs of fixed gains."""
    total = jnp.zeros(())
    for side, regulator, state in zip((plant, dual(plant)), *held, strict=True):
        assert regulator is not None
        path, K = control_path(side), regulator.gain
        total += h2_of(system_of(path.A + path.B @ K, state, path.C + path.D @ K)) ** 2
    return total


@compiled
def _controller(plant: Plant, lqg: Lqg, level: Level) -> StateSpace:
    return with_feedthrough(plant, central(plant, lqg, level).controller)
