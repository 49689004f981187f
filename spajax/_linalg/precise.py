"""Products with nearly twice the working precision, on matrices that are the sum of two."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .tolerances import underflow

Precise = Float[Array, "2 _ _"]
_IS_HIGH = np.array([True, False])[:, None, None]
# Ozaki's splitting cuts each entry into its leading bits, the next, and the rest. A product of two
# short parts has no rounding. Each of six products takes the parts between these cuts.
_ROW_PARTS = np.array([(0, 1), (0, 1), (1, 2), (1, 2), (0, 2), (2, 3)])
_COLUMN_PARTS = np.array([(0, 1), (1, 2), (0, 1), (1, 2), (2, 3), (0, 3)])


def precise(matrix: Float[Array, "m n"]) -> Precise:
    return jnp.where(_IS_HIGH, matrix[None], 0)


def precise_product(left: Precise, right: Precise) -> Precise:
    terms = _parts(left, _ROW_PARTS, axis=1) @ _parts(right, _COLUMN_PARTS, axis=0)
    exact, error = _sum(terms[0], terms[1] + terms[2])
    high, low = _sum(exact, error + terms[3] + (terms[4] + terms[5]))
    return jnp.where(_IS_HIGH, high[None], low[None])


def _sum(coarse: Array, fine: Array) -> tuple[Array, Array]:
    """With its rounding error, if the last digit of `coarse` is no smaller than that of `fine`."""
    total = coarse + fine
    return total, coarse - total + fine


def _parts(matrix: Precise, cuts: np.ndarray, axis: int) -> Float[Array, "parts _ _"]:
    """The bits are counted from the largest entry along `axis`."""
    high, low, kind = matrix[:1], matrix[1:], jnp.finfo(matrix.dtype)
    bits = (kind.nmant - high.shape[axis + 1].bit_length()) // 2
    largest = jnp.max(jnp.abs(high), axis=axis + 1, keepdims=True, initial=underflow() ** 2)
    # Keeping one bit leaves a power of two.
    top = jax.lax.reduce_precision(largest, kind.nexp, 0)
    # Adding one of these and taking it away again rounds off all that lies past that cut.
    shifts = 1.5 * 2.0**kind.nmant * np.array([8, 2.0 ** (1 - bits), 2.0 ** (1 - 2 * bits), 0])
    before, through = ((high + top * own) - top * own for own in shifts[cuts.T, None, None])
    return through - before + low * (cuts[:, 1:, None] == 3)
