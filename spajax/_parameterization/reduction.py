"""Fewer poles for the same Q, by frequency-weighted balanced truncation (Enns).

The basis functions are the states of a system (F, g) whose controllability Gramian is I. Its output
is what Q adds to each term's channels, Σ φₖ·T₁₂HₖT₂₁. The leading eigenvectors V of that output's
observability Gramian span the states that matter, and VᵀFV is stable because F is a contraction.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._linalg import lapack
from .._linalg.safe import or_one
from .._poles.sections import Sections
from .._systems.norms import frequency_grid
from .._systems.statespace import response_at, system_of
from .._tracing.control import Count
from .affine import AffineSystem
from .youla import Coefficients

# For each mode, on the grid that stands in for the Gramian's integral.
_POINTS = 4


def weighted_gramian(
    systems: Sequence[AffineSystem], H: Coefficients
) -> Float[Array, "poles poles"]:
    """Each system counts relative to its own H2 norm."""
    sections, modes = systems[0].sections, jnp.concatenate([own.modes() for own in systems])
    angles = frequency_grid(modes, _POINTS * len(systems[0].modes()))
    widths = jnp.gradient(angles)
    identity = jnp.eye(sections.count)
    resolvents = response_at(system_of(sections.system().A, identity, identity), angles)
    states = jnp.tensordot(resolvents, H[len(H) - sections.count :] + 0j, [[1], [0]])
    gramian = jnp.zeros_like(identity)
    for system in systems:
        samples = system.sample(angles)
        right = samples.right + 0j
        outputs = samples.left[:, None] @ states @ (right[:, None] if right.ndim > 2 else right)
        energy = widths @ jnp.sum(jnp.abs(samples.at(H)) ** 2, axis=(1, 2))
        own = jnp.einsum("w,wkab,wlab->kl", widths + 0j, outputs.conj(), outputs).real
        gramian += own / or_one(energy)
    return gramian


def dominant_poles(
    sections: Sections, gramian: Float[Array, "poles poles"], count: Count
) -> Complex[Array, " poles"]:
    """Those of the truncation to `count` states, and then zeros."""
    vectors = lapack.eigh(gramian)[1][:, ::-1] * (np.arange(sections.count) < count)[None]
    poles = lapack.eigvals(vectors.T @ sections.system().A @ vectors)
    return poles[jax.lax.top_k(jnp.abs(poles), len(poles))[1]]
