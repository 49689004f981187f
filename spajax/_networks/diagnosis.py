"""Says which nodes failed, why, and what to do. This needs known values."""

import numpy as np
from jaxtyping import Array, Complex, Float

from .._linalg.tolerances import half_precision, resolution
from .._status import CAUSED_BY_ROUNDING, Status, with_float64_advice
from .batches import batch_of, for_each_node
from .invariance import steady_stage, uncontrollable_part
from .layout import Layout, padded
from .local import LocalProblem
from .network import Network
from .solving import FAILURES, values_of

_NAMED_NODES, _NAMED_MODES = 5, 200

# Where the general message would send the user to an argument that a network does not have.
_MESSAGES = {
    Status.BAD_WEIGHTS: "Q, R or noise is negative. Pass values of zero or more.",
    Status.TOO_FEW_POLES: (
        "poles: no local response with so few was found. Add poles, or leave poles out."
    ),
    Status.NO_STABILIZING_SOLUTION: (
        "no stabilizing solution of the local Riccati equation was found, though one may exist. "
        "Give every state and input a positive weight."
    ),
    Status.INACCURATE: (
        "rounding spoils the local response. Use a larger radius, more speed or more poles, and "
        "give every state and input a positive weight."
    ),
}


def explain(node_status: np.ndarray, total: int, missing: np.ndarray) -> str:
    sentences = []
    for cause in FAILURES:
        nodes = np.flatnonzero(node_status == cause)
        if nodes.size:
            named = _listed([str(node) for node in nodes[:_NAMED_NODES]], len(nodes))
            message = _MESSAGES.get(cause, cause.message)
            if cause in CAUSED_BY_ROUNDING:
                message = with_float64_advice(message)
            sentences.append(f"at {len(nodes):,} of {total:,} nodes ({named}), {message}")
    if missing.size:
        named = _listed([_exactly(mode) for mode in missing[:_NAMED_MODES]], len(missing))
        sentences.append(f"The forced modes to add are in missing_poles: {named}.")
    return " ".join(sentences).replace(". at ", ". At ")


def _listed(names: list[str], count: int) -> str:
    return ", ".join(names) + (f" and {count - len(names):,} more" if count > len(names) else "")


def _exactly(mode: complex) -> str:
    """With enough digits to serve as a pole."""
    return f"{mode:.12g}" if mode.imag else f"{mode.real:.12g}"


def missing_poles(
    network: Network, layout: Layout, node_status: np.ndarray, poles: np.ndarray
) -> Complex[np.ndarray, " count"]:
    """What the nodes that failed with these poles must have, with the repeats that they need."""
    failed = np.flatnonzero(np.isin(node_status, (Status.MISSING_POLE, Status.TOO_FEW_POLES)))
    needs: dict[complex, int] = {}
    for group in layout.groups:
        if (rows := np.flatnonzero(np.isin(group.nodes, failed))).size:
            batch = batch_of(layout, padded(group.rows(rows), devices=1), None)
            forced = for_each_node(_forced_dynamics, values_of(network), batch)
            for mode, copies in _needs(np.unique(np.asarray(forced), axis=0)):
                needs[mode] = max(needs.get(mode, 0), copies)
    poles, missing = np.append(poles, np.zeros(layout.locality.taps)), []
    for mode in sorted(needs, key=lambda mode: (-mode.real, -mode.imag)):
        # Rounding may have given one mode two values.
        held = np.append(poles, missing[-_NAMED_MODES:])
        missing += [mode] * (needs[mode] - np.sum(np.abs(held - mode) <= half_precision() / 2))
    return np.array(missing, complex)


def _forced_dynamics(problem: LocalProblem, *_: None) -> Float[Array, "n n"]:
    problem = problem.in_cost_units()[0]
    return uncontrollable_part(steady_stage(problem), problem.disturbances).forced


def _needs(matrices: Float[np.ndarray, "nodes n n"]) -> set[tuple[complex, int]]:
    """Each mode, and how many copies of it a response needs."""
    modes = np.linalg.eigvals(matrices).astype(complex)
    copies = np.sum(np.abs(modes[:, :, None] - modes[:, None, :]) <= resolution(), axis=2)
    # Independent copies share a pole, and only a chain of them needs more.
    nodes, places = np.nonzero((copies > 1) & (np.abs(modes) < 1))
    shifted = matrices[nodes] - modes[nodes, places, None, None] * np.eye(modes.shape[1])
    independent = np.sum(np.linalg.svd(shifted, compute_uv=False) <= 2 * resolution(), axis=1)
    copies[nodes, places] = np.maximum(copies[nodes, places] - independent + 1, 1)
    forced = np.abs(modes) < 1
    return set(zip((modes[forced].round(14) + 0).tolist(), copies[forced].tolist(), strict=True))
