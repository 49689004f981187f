"""Time-domain terms. Each samples a horizon and bounds the rest, so it holds for all time."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.safe import or_one, safe_norm
from .._linalg.tolerances import epsilon
from .._response.loop import Coefficients
from .._response.samples import Path
from .._tracing.derivatives import constant
from .terms import Reading, Term
from .traces import Traces, trace


class EnvelopeTerm(Term):
    """sign·response ≤ limit for each side. The limits have one entry more, for past the horizon."""

    traces: Traces
    # In units of `size`, and infinite where there is no bound.
    limits: Float[Array, "sides m q limits"]
    size: Float[Array, ""]
    signs: tuple[int, ...] = eqx.field(static=True)

    @property
    def unit(self) -> Float[Array, ""]:
        return self.size

    def read(self, H: Coefficients, smoothing: Float[Array, ""], curved: bool) -> Reading:
        samples, final, tail = self.traces.at(H)
        values = jnp.concatenate([samples, final[..., None]], axis=2)[None] / self.size
        last = np.eye(1, values.shape[-1], values.shape[-1] - 1)[None, None]
        tail, bounded = last * tail[None, ..., None] / self.size, self.limits < jnp.inf
        excess = np.reshape(self.signs, (-1, 1, 1, 1)) * values - self.limits + tail
        excess = jnp.where(bounded, excess, -1 / epsilon()).ravel()
        return Reading(excess, excess, excess, jnp.where(bounded, tail, 0).ravel())


def envelope_term(
    traces: Traces,
    lower: Float[Array, "limits m q"] | None,
    upper: Float[Array, "limits m q"] | None,
) -> EnvelopeTerm:
    sides = {sign: sign * side for sign, side in ((-1, lower), (1, upper)) if side is not None}
    limits = jnp.moveaxis(jnp.stack(list(sides.values())), 1, 3)
    bounded = jnp.isfinite(limits)
    limits = jnp.where(bounded, limits, 0)
    size, natural = jnp.max(jnp.abs(limits)), or_one(jnp.max(jnp.abs(traces.samples[..., 0])))
    size = constant(jnp.where(size > 0, size, natural))
    return EnvelopeTerm(traces, jnp.where(bounded, limits / size, jnp.inf), size, tuple(sides))


class PeakToPeakTerm(Term):
    """For each output, the sum of its impulse responses' magnitudes is at most `bound`."""

    traces: Traces
    rate: Float[Array, ""]
    bound: Float[Array, " m"]

    @property
    def unit(self) -> Float[Array, ""]:
        return constant(or_one(jnp.max(self.bound)))

    def read(self, H: Coefficients, smoothing: Float[Array, ""], curved: bool) -> Reading:
        samples, _, tail = self.traces.at(H)
        samples = samples.reshape(len(samples), -1) / self.unit
        # Cauchy–Schwarz against the powers of `rate`.
        tail = tail.sum(axis=1) / jnp.sqrt(1 - self.rate**2) / self.unit
        share = constant(or_one(self.bound / self.unit))[:, None] / samples.shape[1]
        rounded = jnp.sqrt(samples**2 + (smoothing * share) ** 2)
        sums = (rounded, samples**2 / rounded, jnp.abs(samples))
        smooth, tangent, sampled = (s.sum(axis=1) + tail - self.bound / self.unit for s in sums)
        return Reading(smooth, tangent, sampled, tail)


def peak_to_peak(path: Path, horizon: int, bound: Array) -> PeakToPeakTerm:
    # This rate makes the bound on the tail exact for the slowest mode.
    slowest = jnp.max(jnp.abs(constant(path).modes()))
    rate = jnp.sqrt(jnp.maximum(slowest, 0.25))
    return PeakToPeakTerm(trace(path, horizon, step=False, rate=rate), rate, bound)


class TransientTerm(Term):
    """The norm of a step response's distance from its final value."""

    traces: Traces

    def read(self, H: Coefficients, smoothing: Float[Array, ""], curved: bool) -> Reading:
        samples, final, tail = self.traces.at(H)
        parts = jnp.stack([samples[..., 0] - final, tail])
        size = or_one(constant(safe_norm(self.traces.tail[..., 0])))
        square = jnp.sum(parts**2)[None]
        smooth = jnp.sqrt(square + (1e-2 * smoothing * size) ** 2)
        return Reading(smooth, square / smooth, safe_norm(parts)[None], jnp.zeros(1))
