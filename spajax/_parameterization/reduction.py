"""Fewer poles for the same Q, by frequency-weighted balanced truncation (Enns).

The basis functions are the states of a system (F, g) whose controllability Gramian is I. Its output
is what Q adds to each term's channels, Σ φₖ·T₁₂HₖT₂₁. The leading eigenvectors V of that output's
observability Gramian span the states that matter, and VᵀFV is stable because F is a contraction.
"""

from collections.abc import Callable, Sequence
from typing import cast

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._linalg import lapack
from .._linalg.safe import or_one
from .._poles.sections import Sections
from .._systems.norms import frequency_grid
from .._systems.statespace import response_at, system_of
from .affine import AffineSystem
from .youla import Coefficients

# For each mode, on the grid that stands in for the Gramian's integral.
_POINTS = 4
# Copies decay this many times as fast. Exact ones would let the poles drift against the circle.
_FASTER = 2.5


def weighted_gramian(
    systems: Sequence[AffineSystem], shares: Float[Array, " systems"], H: Coefficients
) -> Float[Array, "poles poles"]:
    """Each system counts by its share, relative to its own H2 norm."""
    sections, modes = systems[0].sections, jnp.concatenate([own.modes() for own in systems])
    angles = frequency_grid(modes, _POINTS * len(systems[0].modes()))
    widths = cast(Array, jnp.gradient(angles))
    identity = jnp.eye(sections.count)
    resolvents = response_at(system_of(sections.system().A, identity, identity), angles)
    states = jnp.tensordot(resolvents, H[len(H) - sections.count :] + 0j, [[1], [0]])
    gramian = jnp.zeros_like(identity)
    for system, share in zip(systems, shares, strict=True):
        samples = system.sample(angles)
        right = samples.right + 0j
        outputs = samples.left[:, None] @ states @ (right[:, None] if right.ndim > 2 else right)
        energy = widths @ jnp.sum(jnp.abs(samples.at(H)) ** 2, axis=(1, 2))
        own = jnp.einsum("w,wkab,wlab->kl", widths + 0j, outputs.conj(), outputs).real
        gramian += own * (share / or_one(energy))
    return gramian


def dominant_poles(
    sections: Sections, gramian: Float[Array, "poles poles"], count: int
) -> Complex[Array, " count"]:
    """Those of the truncation to `count` states."""
    vectors = lapack.eigh(gramian)[1][:, sections.count - count :]
    return lapack.eigvals(vectors.T @ sections.system().A @ vectors)


def with_damped_copies(dominant: Callable[[int], Array], count: int) -> Complex[Array, " count"]:
    """Half are the `dominant` poles, and the others decay faster at the same frequencies."""
    kept = dominant(count - count // 2)
    if count == 1:
        return kept
    copies = dominant(count // 2) if count % 2 else kept
    return jnp.append(kept, copies * jnp.abs(copies) ** (_FASTER - 1))
