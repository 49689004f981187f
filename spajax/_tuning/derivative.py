"""The derivative of the tuned cost in the plants, by the envelope theorem.

At a minimum several peaks or plants tie, and the derivative mixes theirs, in the shares λ for
which the gradients in x cancel. Points around the minimum fall on each side of every kink, so

    minimize ‖Σ λₖ·∇ₓf(xₖ)‖  with  Σ λₖ = 1        df = Σ λₖ·∂f(xₖ)/∂plants
"""

from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.safe import all_finite
from .._tracing.derivatives import constant
from .candidates import Candidate, variables_of
from .family import Family
from .objective import smooth_cost

# The points lie this many smoothings away in each variable, which is past the error of the search.
_RADIUS = 3.0
# So many pairs of them, and one for each variable, up to a limit.
_PAIRS, _MAX_PAIRS = 8, 48
# Gradients that differ by less than this many radii do so by curvature alone.
_RIDGE = 0.1


def linearized_cost(family: Family, best: Candidate) -> Float[Array, ""]:
    """Has the derivative of the cost, though not its value."""
    origin, point = variables_of(best)

    def function(family: Family, y: Array) -> Array:
        x, held = point(y)
        x = jnp.where(family.parameters.is_free, x, family.parameters.start())
        return smooth_cost(family, x, held, best.continuation, best.floor)

    radius, pairs = _RADIUS * best.continuation.smoothing, min(_PAIRS + len(best.x), _MAX_PAIRS)
    noise = np.random.default_rng(0).normal(size=(pairs, len(origin))) / len(origin) ** 0.5
    points = radius * np.vstack([0 * noise[:1], noise, -noise])
    evaluated = jax.lax.map(jax.value_and_grad(lambda y: function(constant(family), y)), points)
    # The minimum itself takes the place of a point past the edge of stability.
    works = jax.vmap(all_finite)(evaluated)[:, None]
    points, gradients = (jnp.where(works, own, own[:1]) for own in (points, evaluated[1]))
    gram = gradients @ gradients.T + (_RIDGE * radius) ** 2 * jnp.eye(len(points))
    shares = lapack.solve(gram, jnp.ones((len(points), 1)))[:, 0]
    values = jax.lax.map(lambda y: function(family, y), points)
    return (best.cost + best.floor) * (shares / jnp.sum(shares)) @ values


def refused(family: Family, _: object) -> NoReturn:
    raise NotImplementedError(
        "of what tune returns, only the cost has a derivative, since the minimum is a kink. "
        "Differentiate cost alone, by grad or under jit. For a controller that stays as it is, "
        "pass it through jax.lax.stop_gradient to spajax.evaluate."
    )
