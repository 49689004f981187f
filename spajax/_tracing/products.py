"""Small matrix products as a GPU should get them: a multiplication and a sum.

XLA gives each product a kernel of its own there, on tiles far larger than a small matrix. Plain
arithmetic fuses with its neighbours, which saves a quarter of a design's kernels. A CPU compiles it
more slowly than the product.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax

from .unstable import stand_in, with_substitute

# Up to here, the sum and one side of a product would not fill a tile.
_SMALL = 32
# A sum of so many terms is written out, which lets one product fuse with the next.
_WRITTEN_OUT = 8


def fused_products(function: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    """For a function of arrays, after which nothing is transformed."""

    def call(*operands: Any, **parameters: Any) -> list[Any]:
        whole = functools.partial(function, **parameters)
        return with_substitute(whole, jax.lax.dot_general_p, _product)(*operands)

    return call


def _multiply_and_sum(a: Any, b: Any, *, dimension_numbers: Any, **options: Any) -> Any:
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    a_free = [k for k in range(a.ndim) if k not in a_summed + a_batch]
    b_free = [k for k in range(b.ndim) if k not in b_summed + b_batch]
    batch, rows, terms = ([a.shape[k] for k in own] for own in (a_batch, a_free, a_summed))
    columns = [b.shape[k] for k in b_free]
    count = math.prod(terms)
    if max(count, min(math.prod(rows), math.prod(columns))) > _SMALL:
        return jax.lax.dot_general_p.bind(a, b, dimension_numbers=dimension_numbers, **options)
    a = a.transpose(*a_batch, *a_free, *a_summed).reshape(*batch, *rows, *[1] * len(columns), count)
    b = b.transpose(*b_batch, *b_free, *b_summed).reshape(*batch, *[1] * len(rows), *columns, count)
    if 0 < count <= _WRITTEN_OUT:
        total = functools.reduce(operator.add, (a[..., k] * b[..., k] for k in range(count)))
    else:
        total = (a * b).sum(-1)
    return total.astype(options["preferred_element_type"] or total.dtype)


_product = stand_in(jax.lax.dot_general_p, _multiply_and_sum)
