"""Convex functions of time responses, which hold for all time and not only on the horizon.

With e the energy left after the horizon, every later sample is within √e of the final value.
With the samples divided by rᵏ, the Cauchy–Schwarz inequality bounds their sum by √(e/(1 − r²)).
"""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.safe import or_one, safe_norm
from .._linalg.tolerances import epsilon, rough_agreement
from .._parameterization.affine import AffineSystem
from .._parameterization.youla import Coefficients
from .._systems.statespace import with_fields
from .._tracing.derivatives import constant
from .functions import ConvexFunction, Value, length_value
from .time_samples import TimeSamples, time_samples


class Envelope(ConvexFunction):
    """sign·response ≤ limit for each side. The limits have one entry more, for past the horizon."""

    response: TimeSamples
    # In units of `size`, and infinite where there is no bound.
    limits: Float[Array, "sides m q limits"]
    size: Float[Array, ""]
    signs: tuple[int, ...] = eqx.field(static=True)

    @property
    def unit(self) -> Float[Array, ""]:
        return self.size

    def evaluate(self, H: Coefficients, smoothing: Float[Array, ""], curved: bool) -> Value:
        samples, final, tail = self.response.at(H)
        values = jnp.concatenate([samples, final[..., None]], axis=2)[None] / self.size
        last = np.eye(1, values.shape[-1], values.shape[-1] - 1)[None, None]
        tail, bounded = last * tail[None, ..., None] / self.size, self.limits < jnp.inf
        excess = np.reshape(self.signs, (-1, 1, 1, 1)) * values - self.limits + tail
        excess = jnp.where(bounded, excess, -1 / epsilon()).ravel()
        return Value(excess, excess, excess, jnp.where(bounded, tail, 0).ravel())

    def sampled_like(self, other: Any) -> Self:
        return with_fields(self, size=other.size)

    def residual(self, H: Coefficients) -> Float[Array, " entries"]:
        """A side may be open, so this only leaves out responses a thousand times the limit."""
        samples = self.response.parts(H)[0].ravel()
        return samples * (rough_agreement() / (self.size * len(samples) ** 0.5))


def envelope(
    response: TimeSamples,
    lower: Float[Array, "limits m q"] | None,
    upper: Float[Array, "limits m q"] | None,
) -> Envelope:
    sides = {sign: sign * side for sign, side in ((-1, lower), (1, upper)) if side is not None}
    limits = jnp.moveaxis(jnp.stack(list(sides.values())), 1, 3)
    bounded = jnp.isfinite(limits)
    limits = jnp.where(bounded, limits, 0)
    size, natural = jnp.max(jnp.abs(limits)), or_one(jnp.max(jnp.abs(response.samples[..., 0])))
    size = constant(jnp.where(size > 0, size, natural))
    return Envelope(response, jnp.where(bounded, limits / size, jnp.inf), size, tuple(sides))


class L1Norm(ConvexFunction):
    """For each output, the sum of its impulse responses' magnitudes is at most `bound`."""

    response: TimeSamples
    rate: Float[Array, ""]
    bound: Float[Array, " m"]

    @property
    def unit(self) -> Float[Array, ""]:
        return constant(or_one(jnp.max(self.bound)))

    def evaluate(self, H: Coefficients, smoothing: Float[Array, ""], curved: bool) -> Value:
        samples, _, tail = self.response.at(H)
        samples = samples.reshape(len(samples), -1) / self.unit
        tail = tail.sum(axis=1) / jnp.sqrt(1 - self.rate**2) / self.unit
        share = constant(or_one(self.bound / self.unit))[:, None] / samples.shape[1]
        rounded = jnp.sqrt(samples**2 + (smoothing * share) ** 2)
        sums = (rounded, samples**2 / rounded, jnp.abs(samples))
        smooth, tangent, sampled = (s.sum(axis=1) + tail - self.bound / self.unit for s in sums)
        return Value(smooth, tangent, sampled, tail)

    def residual(self, H: Coefficients) -> Float[Array, " entries"]:
        return self.response.parts(H)[0].ravel() / (self.unit * len(self.bound) ** 0.5)


def peak_to_peak(path: AffineSystem, horizon: int, bound: Array) -> L1Norm:
    # This rate makes the bound on the tail exact for the slowest mode.
    slowest = jnp.max(jnp.abs(constant(path).modes()))
    rate = jnp.sqrt(jnp.maximum(slowest, 0.25))
    return L1Norm(time_samples(path, horizon, step=False, rate=rate), rate, bound)


class TransientNorm(ConvexFunction):
    """The ℓ2 distance of a response from its final value. For an impulse, that is the H2 norm.

    It is over `scale`. For a limit, `scale` is the bound, and 1 is subtracted.
    """

    response: TimeSamples
    scale: Float[Array, ""]
    is_limit: bool = eqx.field(static=True)

    @property
    def unit(self) -> Float[Array, ""]:
        return self.scale

    def evaluate(self, H: Coefficients, smoothing: Float[Array, ""], curved: bool) -> Value:
        return length_value(self.residual(H), self.is_limit, smoothing)

    def initialized(self, H: Coefficients) -> tuple[Self, Float[Array, ""]]:
        size = self.scale * safe_norm(self.residual(H))
        return self if self.is_limit else with_fields(self, scale=or_one(size)), size

    def sampled_like(self, other: Any) -> Self:
        return self if self.is_limit else with_fields(self, scale=other.scale)

    def residual(self, H: Coefficients) -> Float[Array, " entries"]:
        samples, final, tail = self.response.parts(H)
        return jnp.append(samples[..., 0] - final, tail) / self.scale
