"""The cost that a file gives as LQR weights."""

import numpy as np

from .._systems.plant import Plant
from .dynamics import Dynamics, Model
from .fields import Fields
from .names import Variable

NAMES = ("Q", "R", "S", "N")
# Far below what a cross term leaves, and far above what a solver does.
_RICCATI_RESIDUAL = 1e-6


def has_weights(fields: Fields, n: int, p: int) -> bool:
    """Alone, a Q or an R is refused, unless it is likely something else, such as a resistance."""

    def fits(weight: Variable | None, size: int) -> bool:
        return weight is not None and weight.shape in ((), (size,), (size, size))

    Q, R = fields.peek("Q"), fields.peek("R")
    # In another case, a signal is likelier than a weight of the wrong size.
    if Q and R and (fits(Q, n) or not Q.claim) and (fits(R, p) or not R.claim):
        return True
    for lone, size, other in ((Q, n, "R"), (R, p, "Q")):
        if lone is None or not fits(lone, size):
            continue
        is_doubtful = lone.claim or (fields.is_workspace and not lone.shape)
        if len(lone.shape) == 2 or not is_doubtful:
            raise ValueError(
                f"{lone.label} is given without {other}. Add {other} for the cost x'Qx + u'Ru "
                f"({other} = 1 is the identity), or remove {lone.label}."
            )
    return False


def take_weights(fields: Fields, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """C and D such that ‖Cx + Du‖² = xᵀQx + 2xᵀSu + uᵀRu."""
    A, B, _ = model.discrete
    n, p = B.shape
    of_states, of_inputs = fields.take("Q"), fields.take("R")
    assert of_states and of_inputs
    Q, R = _square(of_states, n, "state"), _square(of_inputs, p, "input")
    cross = _take_cross_term(fields, model, Q, R)
    S = cross and cross.matrix(n, p, "a row per state and a column per input")
    labels = ", ".join(weight.label for weight in (of_states, of_inputs, cross) if weight)
    try:
        weighted = Plant.from_weights(A, B, Q, R, S)
    except ValueError as error:
        raise ValueError(f"{labels} are taken as the cost's weights, but {error}") from None
    if cross:
        fields.assumed.append(f"{cross.label} is the cost's cross term, in x'Qx + 2x'Su + u'Ru")
    if model.flow is not None:
        fields.assumed.append(f"{labels} weigh each sample, and not the integral between samples")
    caution_of_free_inputs(fields, R, of_inputs.label)
    return np.asarray(weighted.C), np.asarray(weighted.D)


def caution_of_free_inputs(fields: Fields, charges: np.ndarray, label: str) -> None:
    """`charges` has a column per input, in any units."""
    sizes = abs(charges).max(axis=0)
    if not sizes.all() or np.linalg.matrix_rank(charges / sizes) < len(sizes):
        fields.cautions.append(
            f"an input costs nothing, since {label} lacks full column rank, so the gains may be "
            "huge. Give every input a weight, as Q and R do."
        )


def _square(weight: Variable, size: int, signal: str) -> np.ndarray:
    """One number stands for all, and a vector for the diagonal."""
    if weight.shape in ((), (size,)):
        return np.diag(np.broadcast_to(weight.dense(), size))
    layout = f"a row and a column per {signal}, as an LQR weight. Remove it if it is not one"
    return weight.matrix(size, size, layout)


def _take_cross_term(fields: Fields, model: Model, Q: np.ndarray, R: np.ndarray) -> Variable | None:
    """N is often a horizon, and S the solution in [K, S, E] = dlqr(A, B, Q, R, N)."""
    n, p = model.discrete.B.shape
    shape = sorted(size for size in (n, p) if size != 1)
    N, S = (v if (v := fields.peek(name)) and sorted(v.shape) == shape else None for name in "NS")
    if N and N.claim and not shape:
        N = None
    if S and n == p and np.allclose(P := S.matrix(n, n, ""), P.T) and P.any():
        cross = N.matrix(n, n, "") if N else np.zeros((n, n))
        flow = model.flow if model.dt else model.discrete
        if not _solves_riccati(P, model.discrete, flow, Q, R, cross):
            raise ValueError(
                f"{S.label} may be the cost's cross term, or a Riccati solution. Name it N if it "
                "is the cross term, or else remove it."
            )
        S = None
    return fields.take(*(name for name, found in (("S", S), ("N", N)) if found))


def _solves_riccati(
    P: np.ndarray,
    discrete: Dynamics,
    flow: Dynamics | None,
    Q: np.ndarray,
    R: np.ndarray,
    N: np.ndarray,
) -> bool:
    A, B, _ = discrete
    equations = [(A.T @ P @ A - P, A.T @ P @ B + N, R + B.T @ P @ B)]
    if flow is not None:
        equations.append((flow.A.T @ P + P @ flow.A, P @ flow.B + N, R))
    return any(
        abs(change + Q - gain @ np.linalg.pinv(price) @ gain.T).max()
        <= _RICCATI_RESIDUAL * abs(P).max()
        for change, gain, price in equations
    )
