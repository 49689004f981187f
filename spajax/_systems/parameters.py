"""A plant whose matrices are affine in real parameters, as a nominal one in feedback with them.

    [[A, Bw, B], [C, Dzw, D], [Cy, Dyw, Dyu]] = S₀ + Σ δᵢ·LᵢRᵢ        −1 ≤ δᵢ ≤ 1

Each Rᵢ gives new entries of z, and each Lᵢ takes new entries of w, so δᵢ repeats as often as its
matrix has rank.
"""

import contextlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.safe import or_one
from .._linalg.tolerances import accumulated_rounding, half_precision
from .._tracing.derivatives import constant
from .._tracing.known import at_once, is_concrete
from .._tracing.programs import compiled
from .arguments import as_array, as_count
from .blocks import Block
from .statespace import with_fields

if TYPE_CHECKING:
    from .plant import Plant

Matrix = Float[Array, "rows columns"]
# Equilibration only serves to judge the rank, so it need not converge.
_SWEEPS = 10


def with_parameters(build: Callable[[dict], "Plant"], ranges: Any, ranks: Any) -> "Plant":
    ends = _as_ranges(ranges)

    def plant_at(deltas: np.ndarray) -> "Plant":
        pairs = zip(ends.items(), deltas, strict=True)
        return build({k: ((1 - d) * low + (1 + d) * high) / 2 for (k, (low, high)), d in pairs})

    nominal, axes = plant_at(np.zeros(len(ends))), np.eye(len(ends))
    # A product of two parameters shows only away from the axes.
    inside = np.random.default_rng(0).uniform(0.3, 0.9, len(ends))
    highs, lows, (probe,) = (
        [_like(plant_at(own), nominal) for own in points] for points in (axes, -axes, [inside])
    )
    # Known plants stay known under jit, so that they can be checked.
    with at_once() if is_concrete((highs, lows)) else contextlib.nullcontext():
        slopes, is_straight, is_additive = _slopes(nominal, highs, lows, probe, inside)
    if is_concrete(is_straight) and not (np.asarray(is_straight).all() and is_additive):
        names = np.array(list(ends))[~np.asarray(is_straight)].tolist() or ends
        raise ValueError(
            f"build gives matrices that are not affine in {', '.join(names)}. Make each product "
            "or reciprocal, such as 1/mass, a parameter of its own. Sampling is not affine either: "
            "pose the plant in continuous time, and pass its design to spajax.sample."
        )
    counts = _as_ranks(ranks, dict(zip(ends, constant(slopes), strict=True)))
    blocks = tuple(Block(count, real=True, repeated=count > 1) for count in counts)
    matrices = _with_channels(nominal, slopes, counts, is_straight, is_additive)
    return with_fields(nominal, **matrices, blocks=blocks + nominal.blocks)


def _as_ranges(ranges: Any) -> dict[str, tuple[Any, Any]]:
    if not isinstance(ranges, Mapping) or not ranges:
        raise TypeError(
            f"ranges is {ranges!r}. Pass each argument of build by name, as in "
            "{'stiffness': (0.5, 1.5)}."
        )
    ends = {}
    for name, given in ranges.items():
        pair = as_array(given, f"ranges[{name!r}]")
        pair = np.asarray(pair) if is_concrete(pair) else pair
        if pair.shape != (2,) or (is_concrete(pair) and not pair[0] < pair[1]):
            raise ValueError(f"ranges[{name!r}] is {given}. Pass (low, high), with low < high.")
        ends[name] = (pair[0], pair[1])
    return ends


def _as_ranks(ranks: Any, slopes: dict[str, Matrix]) -> tuple[int, ...]:
    ranks = {} if ranks is None else ranks
    if not isinstance(ranks, Mapping) or not set(ranks) <= set(slopes):
        raise TypeError(f"ranks is {ranks!r}. Pass a number for each name in ranges.")
    counts = []
    for name, slope in slopes.items():
        with at_once():
            found = int(_rank(slope)) if is_concrete(slope) else None
        if name not in ranks and found is None:
            raise ValueError(
                f"ranks lacks {name}, and under jit or vmap it cannot be found. Pass how often "
                "each parameter repeats: the sizes in plant.blocks after a direct call."
            )
        if found == 0:
            raise ValueError(f"{name} has no effect on what build returns. Leave it out of ranges.")
        counts.append(as_count(ranks.get(name, found), f"ranks[{name!r}]", 1, min(slope.shape)))
        if found not in (None, counts[-1]):
            raise ValueError(
                f"ranks[{name!r}] is {counts[-1]}, but its rank is {found}. Pass that."
            )
    return tuple(counts)


def _like(plant: "Plant", nominal: "Plant") -> "Plant":
    def kind(own: "Plant") -> tuple:
        return own.B.shape, own.Dzw.shape, own.Cy is None or own.Cy.shape, own.dt, own.blocks

    if kind(plant) != kind(nominal):
        raise ValueError(
            "build returns plants that differ in their sizes, dt or blocks. Let the parameters "
            "change only the entries of the matrices."
        )
    return plant


def _matrix(plant: "Plant") -> Matrix:
    sensors = [] if plant.Cy is None else [[plant.Cy, plant.Dyw, plant.Dyu]]
    rows: Any = [[plant.A, plant.Bw, plant.B], [plant.C, plant.Dzw, plant.D], *sensors]
    return jnp.block(rows)


@compiled
def _slopes(
    nominal: "Plant", highs: list["Plant"], lows: list["Plant"], other: "Plant", inside: Any
) -> tuple[list[Matrix], Array, Array]:
    """With whether the matrices are affine in each parameter, and in all together at `inside`."""
    high, low = (jnp.stack([_matrix(own) for own in ends]) for ends in (highs, lows))
    middle, probe = _matrix(nominal), _matrix(other)
    noise = accumulated_rounding() * jnp.max(jnp.abs(high) + jnp.abs(low), axis=0, keepdims=True)
    slopes = jnp.where(jnp.abs(high - low) <= constant(noise), 0, (high - low) / 2)
    allowed = len(highs) * noise
    is_straight = jnp.all(jnp.abs((high + low) / 2 - middle[None]) <= allowed, axis=(1, 2))
    is_additive = jnp.all(jnp.abs(middle + jnp.tensordot(inside, slopes, 1) - probe) <= allowed[0])
    return list(slopes), is_straight, is_additive


def _equilibrated(S: Matrix) -> tuple[Array, Array]:
    """Units for the rows and columns (Ruiz), so that the rank does not depend on the plant's."""
    rows, columns = jnp.ones((len(S), 1)), jnp.ones((1, S.shape[1]))
    for _ in range(_SWEEPS):
        sizes = jnp.abs(S) / rows / columns
        rows *= jnp.sqrt(or_one(jnp.max(sizes, axis=1, keepdims=True)))
        columns *= jnp.sqrt(or_one(jnp.max(sizes, axis=0, keepdims=True)))
    return rows, columns


@compiled
def _rank(slope: Matrix) -> Array:
    rows, columns = _equilibrated(slope)
    values = lapack.svd(slope / rows / columns)[1]
    return jnp.sum(values > half_precision() * values[0])


def _factors(slope: Matrix, rank: int) -> tuple[Array, Array]:
    """L and R. Their derivatives need none of the SVD's, which fails where two values tie."""
    rows, columns = _equilibrated(constant(slope))
    S = slope / rows / columns
    U, values, Vh = lapack.svd(constant(S))
    U, V, root = U[:, :rank], Vh[:rank].T, jnp.sqrt(values[:rank])
    L, R = S @ V @ lapack.inverse(U.T @ S @ V) * root[None], U.T @ S / root[:, None]
    return rows * L, R * columns


@compiled
def _with_channels(
    plant: "Plant", slopes: list[Matrix], ranks: tuple[int, ...], *is_affine: Array
) -> dict[str, Any]:
    """NaN for a traced plant that is not affine, or has other ranks."""
    lefts, rights = zip(*map(_factors, slopes, ranks), strict=True)
    fits = [_rank(slope) == rank for slope, rank in zip(constant(slopes), ranks, strict=True)]
    holds = jnp.all(jnp.hstack([*fits, *is_affine]))
    L, R = (jnp.where(holds, own, jnp.nan) for own in (jnp.hstack(lefts), jnp.vstack(rights)))
    n, (m, q) = len(plant.A), plant.Dzw.shape
    (to_x, to_z, to_y), (of_x, of_w, of_u) = jnp.split(L, [n, n + m]), jnp.split(R, [n, n + q], 1)
    return {
        "Bw": jnp.hstack([to_x, plant.Bw]),
        "C": jnp.vstack([of_x, plant.C]),
        "D": jnp.vstack([of_u, plant.D]),
        "Dzw": jnp.block([[jnp.zeros((len(R), len(R))), of_w], [to_z, plant.Dzw]]),
        "Dyw": None if plant.Dyw is None else jnp.hstack([to_y, plant.Dyw]),
    }
