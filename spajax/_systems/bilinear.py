"""The bilinear map, which turns a continuous system into a discrete one with the same responses.

    s = α·(z − 1)/(z + 1)        a pole p becomes (α + p)/(α − p)        s = ∞ becomes z = −1

This image has the system's stability, gains and H∞ norm. Its H2 norm is another, but with time in
units of 1/α, the continuous H2 norm is the discrete one of √2·(G(z) − G(−1))/(z + 1).

Any rate α serves that is no pole. One amid the poles keeps the most digits.
"""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._linalg import lapack
from .._linalg.flows import cayley
from .._linalg.precise import precise, precise_product
from .._linalg.safe import or_one
from .._tracing.control import Number
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .arguments import on_device, on_host
from .statespace import StateSpace, system_of

# Slower poles count as this share of the fastest. Rounding scatters a few integrators by less.
_SLOWEST = 1e-3


def rate_for(modes: Complex[Array, " modes"], poles: Complex[Array, " poles"]) -> Float[Array, ""]:
    """The geometric mean of the `modes`, or more if that keeps it clear of unstable `poles`."""
    sizes = jnp.abs(constant(modes))
    fastest = or_one(jnp.max(sizes, initial=0))
    mean = jnp.mean(jnp.log(jnp.maximum(sizes / fastest, _SLOWEST))) if len(modes) else 0.0
    return jnp.maximum(fastest * jnp.exp(mean), 2 * jnp.max(constant(poles).real, initial=0))


@compiled
def own_image(system: StateSpace) -> tuple[StateSpace, Float[Array, ""]]:
    """With its rate."""
    poles = lapack.eigvals(system.A) if system.order else jnp.zeros(0, complex)
    rate = rate_for(poles, poles)
    return image_of(system, rate), rate


@compiled
def image_of(system: StateSpace, rate: Number) -> StateSpace:
    """B and C share the change of states, so that neither loses more digits than it must."""
    if not system.order:
        return system_of(system.A, system.B, system.C, system.D)
    A, inverse = cayley(system.A / rate)
    B, root = inverse @ system.B, jnp.sqrt(2 / rate)
    return system_of(A, root * B, root * system.C @ inverse, system.D + system.C @ B / rate)


@compiled
def from_image(image: StateSpace, rate: Number, feedthrough: Array | None = None) -> StateSpace:
    """Undoes `image_of`. A known `feedthrough` keeps its zeros, which rounding would not."""
    if not image.order:
        return image if feedthrough is None else system_of(image.A, image.B, image.C, feedthrough)
    n, identity, root = image.order, jnp.eye(image.order), jnp.sqrt(2 * rate)
    # The rows of (I + A)⁻¹ and of C times that, and both times B.
    wanted = jnp.vstack([identity, image.C])
    inverse = lapack.inverse(identity + image.A)
    rows = wanted @ inverse
    columns = rows @ image.B
    correction, exact = _refined(*constant((image, wanted, inverse, rows)))
    columns = exact + (columns - constant(columns))
    A, C = identity - 2 * rows[:n] - 2 * correction[:n], rows[n:] + correction[n:]
    D = image.D - columns[n:] if feedthrough is None else feedthrough
    return system_of(rate * A, root * columns[:n], root * C, D)


def _refined(image: StateSpace, wanted: Array, inverse: Array, rows: Array) -> tuple[Array, Array]:
    """What `rows` lacks, and their exact product with B.

    Fast poles make some entries huge, and those entries' rounding would move the slow poles.
    """
    n = image.order
    high, low = precise_product(precise(rows), precise(jnp.hstack([image.A, image.B])))
    correction = (wanted - (rows + high[:, :n]) - low[:, :n]) @ inverse
    return correction, high[:, n:] + (low[:, n:] + correction @ image.B)


@compiled
def poles_in_image(poles: Complex[Array, "*shape"], rate: Number) -> Complex[Array, "*shape"]:
    return (rate + poles) / (rate - poles)


def poles_from_image(poles: Complex[Array, "*shape"], rate: Number) -> Complex[Array, "*shape"]:
    """Known poles stay known under jit."""
    own = on_host(poles)
    return on_device((own - 1) / (own + 1) * on_host(rate))


@compiled
def angle_in_image(frequency: Number, rate: Number) -> Float[Array, ""]:
    return 2 * jnp.arctan(frequency / rate)


def h2_unit(rate: Number) -> Number:
    """What the continuous H2 norm is, where that of `for_continuous_h2` is 1."""
    return on_host(rate) ** 0.5


def state_feedthrough(A: Float[Array, "n n"], B: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """What an image's input adds to its state, to make one that vanishes at z = −1.

    As the input matrix, it gives (G(z) − G(−1))/(z + 1).
    """
    return lapack.solve(jnp.eye(len(A)) + A, B) if len(A) else B


@compiled
def for_continuous_h2(image: StateSpace) -> StateSpace:
    """Its H2 norm is the continuous one of the strictly proper part, for a rate of 1."""
    return system_of(image.A, 2**0.5 * state_feedthrough(image.A, image.B), image.C)
