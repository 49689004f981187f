"""The product of an improper weight W and a system y = Gu, where that product is proper.

    W = W₀ + W₁s + W₂s² + …        with proper Wₖ that share their states

The derivatives of y need no states, since they are outputs of G: where D = 0, s·(A, B, C, D) is
(A, B, CA, CB). The same holds for z in place of s.

The Wₖ split W's numerator by its powers. Long division would make them constants, but beside a fast
pole those are huge, and cancel.
"""

import sys
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._linalg.safe import safe_norm
from .._linalg.scaling import Units, balancing_units
from .._linalg.tolerances import accumulated_rounding
from .._tracing.derivatives import constant
from .._tracing.known import at_once, is_concrete
from .._tracing.programs import compiled
from .convert import as_system, is_system, lacks_sample_time
from .loop_arguments import as_filter, is_continuous, is_diagonal_list, side_by_side, with_channels
from .minimal import minimal_realization
from .polynomials import TransferMatrix
from .realization import Matrices, equilibrated
from .statespace import StateSpace, in_samples, pad, system_of, with_fields, with_sample_time


def is_improper(W: Any) -> bool:
    return any(_excess(_polynomials(entry)) for entry in _entries(W))


def with_weighted_output(G: StateSpace, W: Any, name: str) -> StateSpace:
    """G stacked on W·G, with W's states last. If traced, an improper one has NaN."""
    if not is_concrete((G, W)):
        return with_sample_time(_stacked(in_samples(G), _as_weight(W, name, G)), G.dt)
    with at_once():
        both = _stacked(in_samples(G), _as_weight(W, name, G))
    if (rows := np.flatnonzero(np.isnan(np.asarray(both.D)).any(axis=1))).size:
        raise ValueError(
            f"{name}·G is improper in row {rows[0] - len(G.C)}: {name} rises faster with frequency "
            f"than G falls. Give {name} more poles, or fewer zeros."
        )
    return with_sample_time(both, G.dt)


def _entries(W: Any) -> list[Any]:
    return W if is_diagonal_list(W) else [W]


def _polynomials(W: Any) -> TransferMatrix | None:
    """None unless W is a transfer function, with real and finite coefficients."""
    control, signal = sys.modules.get("control"), sys.modules.get("scipy.signal")
    if control is not None and isinstance(W, control.TransferFunction):
        entries = [list(zip(*row, strict=True)) for row in zip(W.num, W.den, strict=True)]
    elif signal is not None and isinstance(W, signal.ZerosPolesGain):
        top, bottom = (np.atleast_1d(np.poly(roots)) for roots in (W.zeros, W.poles))
        entries = [[(W.gain * top, bottom)]]
    elif signal is not None and isinstance(W, signal.TransferFunction):
        entries = [[(top, W.den)] for top in np.atleast_2d(W.num)]
    else:
        return None
    coefficients = np.concatenate([part for row in entries for entry in row for part in entry])
    is_valid = np.isrealobj(coefficients) and np.isfinite(coefficients).all()
    return TransferMatrix(entries, float(bool(W.dt))) if is_valid else None


def _excess(W: TransferMatrix | None) -> int:
    """The most zeros that an entry has beyond its poles."""
    entries = [] if W is None else [entry for row in W.entries for entry in row]
    return max([0, *(len(top) - len(bottom) for top, bottom in entries)])


def _as_weight(W: Any, name: str, G: StateSpace) -> list[StateSpace]:
    """The Wₖ, each with an input for each output of G."""
    count = 1 + max(_excess(_polynomials(entry)) for entry in _entries(W))
    diagonal = [_by_powers(entry, name, G.dt, count) for entry in _entries(W)]
    joined = (side_by_side(list(own)) for own in zip(*diagonal, strict=True))
    return [with_channels(own, name, "inputs", len(G.C), "output") for own in joined]


def _by_powers(W: Any, name: str, dt: float, count: int) -> list[StateSpace]:
    """The first `count` of the Wₖ."""
    if is_system(W) and is_continuous(W, name, dt) != (dt == 0):
        own, other = ("continuous", "discrete") if dt else ("discrete", "continuous")
        raise ValueError(
            f"{name} is improper and {own}, but G is {other}, and only their product can be "
            f"realized. Pass both in continuous time, with dt to sample them, or give {name} more "
            "poles."
        )
    polynomials = _polynomials(W)
    if polynomials is None or not _excess(polynomials):
        proper = as_filter(W, name, dt)
        return [proper] + [with_fields(proper, B=0 * proper.B, D=0 * proper.D)] * (count - 1)
    A, B, C, D = _realized(polynomials.by_powers(count), name)
    own_dt = dt if lacks_sample_time(W) else W.dt or 0
    pairs = zip(np.hsplit(B, count), np.hsplit(D, count), strict=True)
    return [in_samples(as_system(StateSpace(A, b, C, d, own_dt), name, dt)) for b, d in pairs]


def _realized(W: TransferMatrix, name: str) -> Matrices:
    D = W.at_infinity()
    if not W.poles().size:
        return Matrices(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)
    # Zero rows and columns stay exact. A derivative of y that W does not use may be improper.
    is_used = np.array([[top.any() for top, _ in row] for row in W.entries])
    rows, columns = (np.flatnonzero(is_used.any(axis=axis)) for axis in (1, 0))
    used = W._replace(entries=[[W.entries[i][j] for j in columns] for i in rows])
    if (minimal := minimal_realization(used)) is None:
        raise ValueError(
            f"{name} has poles so close that its state-space form does not match it. Make them "
            "equal, or move them apart."
        )
    A, B, C, _ = equilibrated(minimal)
    return Matrices(A, B @ np.eye(D.shape[1])[columns], np.eye(len(D))[:, rows] @ C, D)


@compiled
def _stacked(G: StateSpace, weights: list[StateSpace]) -> StateSpace:
    """By Horner's rule, for what drives the states of W and then for its outputs.

    A row that is improper gets NaN for its feedthrough.
    """
    W, k = weights[0], weights[0].order
    units = balancing_units(G.A, G.B, G.C) if G.order else Units(jnp.ones(0))
    reach, from_states = safe_norm(units.inputs(G.B), axis=0), jnp.vstack([W.A, W.C])
    C, D = (jnp.zeros((len(from_states), columns)) for columns in G.B.shape)
    # The sizes of the terms in each sum, beside which a result may be mere rounding.
    C_terms, improper = C, jnp.zeros(len(W.C), bool)
    for weight in reversed(weights):
        # Times s, an output must have no feedthrough. That to a state shifts it by a multiple of u.
        improper |= D[k:].any(axis=1)
        P = jnp.vstack([weight.B, weight.D])
        D_terms = jnp.outer(safe_norm(units.outputs(C_terms), axis=1), reach)
        D_terms += abs(from_states) @ abs(D[:k]) + abs(P) @ abs(G.D)
        D = C @ G.B + from_states @ D[:k] + P @ G.D
        D -= constant(jnp.where(abs(D) <= accumulated_rounding() * D_terms, D, 0))
        C, C_terms = C @ G.A + P @ G.C, C_terms @ abs(G.A) + abs(P) @ abs(G.C)
    rows = jnp.hstack([C, from_states])
    return system_of(
        jnp.vstack([pad(G.A, columns=k), rows[:k]]),
        jnp.vstack([G.B, D[:k]]),
        jnp.vstack([pad(G.C, columns=k), rows[k:]]),
        jnp.vstack([G.D, jnp.where(improper[:, None], jnp.nan, D[k:])]),
    )
