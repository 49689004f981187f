"""Where the search starts, and the unit of each variable.

A unit of a variable changes the loop's characteristic polynomial, or its response, by about its own
size. That does not depend on the units of the plant, and an unstable loop has it too.
"""

import cmath
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._design.feedthrough import h2_terms, loop_feedthrough
from .._linalg import lapack
from .._linalg.safe import or_one, safe_norm
from .._problem.norms import Norm
from .._tracing.derivatives import constant
from .family import Case, Family, joined
from .stabilization import typical_rate
from .structures import Variables

# The loop is probed at these offsets from z = 1, in units of its typical rate.
_OFFSETS = tuple(size * cmath.exp(1j * cmath.pi / 3) for size in (1 / 3, 1, 3))
# So many random combinations of its changes give each variable's effect within a factor of two.
_PROBES = 8
# A variable whose effect is small only for now gets no more than this multiple of its leaf.
_MOST_PER_LEAF = 10
# In units, how far a start lies from what was given, which may be a saddle point. And how far the
# nearest and the furthest restart do.
_NUDGE, _NEAREST, _FURTHEST = 1e-3, 0.3, 10.0


def free_entries(family: Family, x: Variables) -> Bool[Array, " variables"]:
    """Less those that would give a continuous H2 term a feedthrough, and so make it infinite."""
    is_free, terms = family.parameters.is_free, h2_terms(family.terms)
    if family.groups[0].point.plant.dt or not terms:
        return is_free

    def feedthrough(x: Variables, case: Case) -> list[Array]:
        K, plant = family.controller(x, case).D, case.point.plant
        return [loop_feedthrough(cast(Norm, own)._shaped(plant), K) for own in terms]

    # At zero, a product of two variables would seem to depend on neither.
    nearby = x + _NUDGE * is_free * (1 + jnp.abs(x)) * _noise(len(x))
    values, pull = jax.vjp(lambda x: joined(family.each(lambda own: feedthrough(x, own))), nearby)
    return is_free & (pull(_noise(len(values)))[0] == 0)


def _noise(*shape: int) -> Array:
    return jnp.asarray(np.random.default_rng(0).normal(size=shape))


def scale_at(family: Family, x: Variables, earlier: Variables) -> Variables:
    """The unit of each variable, or zero if it has no effect here."""

    def relative_change(x: Variables, case: Case) -> Array:
        loop = family.loop(x, case).system
        identity = jnp.eye(loop.order)

        def at(point: Array) -> Array:
            resolvent = lapack.solve(point * identity - loop.A, identity + 0j)
            response = loop.C @ resolvent @ loop.B + loop.D
            own = jnp.sum(constant(resolvent).T * loop.A)
            return jnp.append(response / or_one(safe_norm(constant(response))), own)

        changes = jax.vmap(at)(1 + typical_rate(loop.A) * jnp.array(_OFFSETS))
        return jnp.stack([changes.real, changes.imag])

    values, pull = jax.vjp(lambda x: joined(family.each(lambda own: relative_change(x, own))), x)
    count = len(_OFFSETS) * sum(len(group.point.plant.A) for group in family.groups)
    effects = safe_norm(jax.vmap(pull)(_noise(_PROBES, len(values)))[0], axis=0)
    scale, sizes = (_PROBES * count) ** 0.5 / or_one(effects), family.parameters.leaf_sizes(x)
    most = jnp.where(sizes > 0, jnp.maximum(_MOST_PER_LEAF * sizes, earlier), jnp.inf)
    return jnp.where(effects > 0, jnp.minimum(scale, most), 0)


def distances(given: int, restarts: int) -> np.ndarray:
    """The first of those given stays as it is, so that no result is worse than it."""
    far = np.geomspace(_NEAREST, _FURTHEST, restarts) if restarts > 1 else np.ones(restarts)
    return np.concatenate([[0], np.full(given, _NUDGE), far])


def scattered(
    family: Family, x: Variables, is_free: Array, noise: Float[Array, " variables"]
) -> tuple[Variables, Variables]:
    """With its scale. Some variables have an effect only once others have moved."""

    def move(state: tuple[Variables, Variables], is_last: Array) -> tuple[tuple, None]:
        x, known = state
        scale = scale_at(family, x, known)
        scale = jnp.where(is_last & (scale == 0), or_one(family.parameters.leaf_sizes(x)), scale)
        new = scale * (is_free & (known == 0))
        return (x + new * noise, known + new), None

    return jax.lax.scan(move, (x, jnp.zeros_like(x)), jnp.array([False, True]))[0]
