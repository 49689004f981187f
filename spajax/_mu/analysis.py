"""The `mu` function."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._linalg.stein import is_stable
from .._systems.bilinear import own_image
from .._systems.blocks import as_blocks
from .._systems.convert import as_system
from .._systems.norms import Peak
from .._systems.statespace import StateSpace, in_samples
from .._tracing.control import Number
from .._tracing.derivatives import constant, with_derivative
from .._tracing.failures import guarded
from .._tracing.programs import compiled
from .._tracing.settings import entry_point
from .lower import THOROUGH, Attained, linearized_gain, lower_bound
from .structure import Structure, size_fault, structure_for
from .upper import MuPeak, linearized_peak, upper_bound


class Mu(NamedTuple):
    """The peak of μ over frequency lies between `lower` and `upper`."""

    upper: Float[Array, ""]
    lower: Float[Array, ""]
    # There, I − response @ perturbation is singular, and the perturbation's norm is 1/lower.
    frequency: Float[Array, ""]
    perturbation: Complex[Array, "w z"]


@entry_point
def mu(system: Any, blocks: Any) -> Mu:
    """Bounds on the peak of the structured singular value μ, over all frequencies.

    The loop w = Δz is stable for every Δ with these blocks and a gain below 1/`upper`. If the
    blocks leave some of z and w, the gain between those then stays below `upper`.

    Args:
        system: From w to z, in either time domain, such as a design's `closed_loop`.
        blocks: A list of `Block`. They close the first entries of z on the first of w, and what is
            left is one full block, for performance.

    Returns:
        `upper`, which is proven, and `lower`, which the matrix `perturbation` attains at
        `frequency`. Both are differentiable, and infinite if the system is unstable. If no
        perturbation was found, it and `lower` are zero.

    Example:
        >>> system = spajax.StateSpace(0.5, [[1, 0]], [[0], [4]], [[0, 0.5], [0, 0]])
        >>> bounds = spajax.mu(system, [spajax.Block()])
        >>> print(f"{bounds.lower:.3f} {bounds.upper:.3f} {spajax.hinf_norm(system):.3f}")
        2.000 2.000 8.000
    """
    system, structure = as_uncertain(system, blocks)
    dt = np.float64(system.dt) if system.dt else None
    return guarded(_mu, lambda own: jnp.isfinite(own.upper), in_samples(system), structure, dt)


def as_uncertain(system: Any, blocks: Any) -> tuple[StateSpace, Structure]:
    if hasattr(system, "closed_loop") or hasattr(system, "Bw"):
        raise TypeError(
            f"system is a {type(system).__name__}. Pass a closed loop from w to z, such as "
            "design.closed_loop or spajax.close_loop(plant, controller)."
        )
    system = as_system(system, "system")
    structure = structure_for(as_blocks(blocks), system.D.shape, "system")
    if fault := size_fault(structure, system.order, "system"):
        raise ValueError(f"{fault}. Reduce the plant or the controller.")
    return system, structure


def _mu(system: StateSpace, structure: Structure, dt: Number | None) -> Mu:
    """`dt` is None in continuous time."""
    system, rate = own_image(system) if dt is None else (system, None)
    peak = upper_bound(constant(system), structure)
    attained = lower_bound(constant(system), structure, peak.angle, peak.centre, np.True_, THOROUGH)
    return _bounds(system, peak, attained, dt, rate)


@compiled
def _bounds(
    system: StateSpace, peak: MuPeak, attained: Attained, dt: Number | None, rate: Number
) -> Mu:
    stable, angle = is_stable(system.A) & ~jnp.isnan(peak.gain), attained.angle
    lower = jnp.where(stable, attained.gain, peak.gain)
    # A perturbation that refutes the proof shows that rounding spoiled it.
    upper = jnp.where(lower > peak.gain, jnp.inf, peak.gain)
    frequency = rate * jnp.abs(jnp.tan(angle / 2)) if dt is None else angle / dt
    return Mu(
        with_derivative(upper, linearized_peak, system, peak),
        with_derivative(lower, linearized_gain, system, attained),
        jnp.where(stable, frequency, jnp.nan),
        jnp.where(stable, attained.perturbation, 0),
    )


def upper_of(system: StateSpace, structure: Structure) -> Peak:
    """That bound alone, with time in samples."""
    peak = upper_bound(constant(system), structure)
    return Peak(with_derivative(peak.gain, linearized_peak, system, peak), peak.angle)
