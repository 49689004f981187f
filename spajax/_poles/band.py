"""The band of frequencies in which a loop acts, for poles that a descent on samples moves.

Far outside it, or with hardly any damping, a pole would act between the samples. A pole p has the
rate (1 − p)/(1 + p), which for a bilinear image is the continuous pole in the image's unit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._linalg.tolerances import half_precision

# The band reaches this many times below the slowest mode, and above the fastest.
_BELOW, _ABOVE = 3.0, 30.0
# Poles may have this damping ratio, or half that of the least damped mode.
_LEAST_DAMPING = 0.05
# Random poles lie within about this factor of a mode.
_SCATTER = 3.0


class Band(NamedTuple):
    """All are logarithms."""

    low: Float[Array, ""]
    high: Float[Array, ""]
    damping: Float[Array, ""]

    def excess(self, parameters: Float[Array, " count"]) -> Float[Array, ""]:
        """The sum of squares by which the poles of `sections_from` leave it."""
        paired = len(parameters) // 2 * 2
        natural, r2, single = parameters[0:paired:2], parameters[1:paired:2], parameters[paired:]
        # Of two real poles, the faster has about the sum of both rates.
        total = jnp.logaddexp(0, 2 * natural) - 2 * r2
        fast, slow = (
            jnp.concatenate([own, natural, -2 * single]) for own in (total, 2 * natural - total)
        )
        parts = [fast - self.high, self.low - slow, self.damping - total + natural + np.log(2)]
        return jnp.sum(jnp.maximum(jnp.concatenate(parts), 0) ** 2)

    def poles(self, count: int) -> Complex[Array, " count"]:
        """Real ones, in equal steps across it."""
        return _poles_at(jnp.linspace(self.low, self.high, count))


def band_of(modes: Complex[Array, " modes"]) -> Band:
    rates = _log_rates(modes)
    damping = jnp.clip(jnp.min(jnp.cos(rates.imag)) / 2, half_precision(), _LEAST_DAMPING)
    low, high = jnp.min(rates.real) - np.log(_BELOW), jnp.max(rates.real) + np.log(_ABOVE)
    return Band(low, high, jnp.log(damping))


def poles_among(modes: Complex[Array, " modes"], count: int, seed: int) -> Complex[Array, " count"]:
    """Real ones. Seed 0 gives equal steps from the slowest mode to the fastest."""
    rates, random = jnp.sort(_log_rates(modes).real), np.random.default_rng(seed)
    if not seed:
        return _poles_at(jnp.linspace(rates[0], rates[-1], count))
    places = (np.arange(count) + random.uniform(size=count)) * len(rates) // max(count, 1)
    return _poles_at(rates[places.astype(int)] + np.log(_SCATTER) * random.normal(size=count))


def _log_rates(modes: Complex[Array, " modes"]) -> Complex[Array, " modes"]:
    return jnp.log((1 - modes) / (1 + modes))


def _poles_at(log_rates: Float[Array, " count"]) -> Complex[Array, " count"]:
    return -jnp.tanh(log_rates / 2) + 0j
