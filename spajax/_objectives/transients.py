"""Time-domain terms. Each samples a horizon and bounds the rest, so it holds for all time."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.factors import gramian_factor
from .._linalg.tracing import epsilon, or_one, safe_norm
from .._response.loop import Coefficients
from .._response.samples import Path
from .._systems.connect import (
    channels,
    control_path,
    disturbance_path,
    repeat,
    series,
    stack,
    transpose,
)
from .terms import Reading, Term


class Traces(eqx.Module):
    """Each channel's response as a combination of fixed signals, with weights affine in H."""

    samples: Float[Array, "m q horizon signals"]
    final: Float[Array, "m q signals"]
    # Maps the weights to a vector whose norm is that of the samples past the horizon, less
    # `final`, each divided by a power of the decay rate.
    tail: Float[Array, "m q states signals"]
    # A static T₂₁ joins the weights, which saves a signal for each innovation.
    right: Float[Array, "innovations q"] | None

    def at(self, H: Coefficients) -> tuple[Array, Array, Array]:
        """The samples, the final values and the tails' norms."""
        q = self.final.shape[1]
        if self.right is None:
            weights = jnp.tile(H.reshape(1, H.size), (q, 1))
        else:
            weights = jnp.einsum("kpr,rq->qkp", H, self.right).reshape(q, len(H) * H.shape[1])
        weights = jnp.hstack([jnp.ones((q, 1)), weights])
        parts = (self.samples, self.final, self.tail)
        samples, final, tail = (jnp.einsum("mq...s,qs->mq...", part, weights) for part in parts)
        return samples, final, safe_norm(tail, axis=2)


def trace(path: Path, horizon: int, *, step: bool, rate: Array | float = 1.0) -> Traces:
    functions, static = path.loop.functions(path.poles), path.innovation.order == 0
    (m, q), r = path.nominal.Dzw.shape, 1 if static else len(path.innovation.D)

    def channel(output: Array, source: Array) -> tuple[Array, Array, Array]:
        signals = repeat(transpose(channels(control_path(path.nominal), output[None])), r)
        if not static:
            signals = series(channels(path.innovation, inputs=source[None]), signals)
        signals = series(signals, repeat(functions, len(signals.D)))
        nominal = channels(disturbance_path(path.nominal), output[None], source[None])
        system = stack(nominal, signals)
        A, x, C, first = system.A, system.B[:, 0], system.C, system.D[:, 0]
        final = jnp.zeros_like(first)
        if step:
            x = lapack.solve(A - jnp.eye(len(A)), x[:, None])[:, 0]
            final, x = first - C @ x, A @ x
        x, states = jax.lax.scan(lambda x, _: (A @ x, x), x, length=horizon - 1)
        samples = jnp.vstack([first[None], states @ C.T + final[None]])
        return samples, final, gramian_factor(A.T / rate, x[None]) @ C.T

    by_input = jax.vmap(channel, in_axes=(None, 0))
    parts = jax.vmap(by_input, in_axes=(0, None))(jnp.arange(m), jnp.arange(q))
    return Traces(*parts, path.innovation.D if static else None)


class EnvelopeTerm(Term):
    """lower ≤ response ≤ upper. The bounds have one entry more, which holds past the horizon."""

    traces: Traces
    lower: Float[Array, "m q limits"] | None
    upper: Float[Array, "m q limits"] | None

    @property
    def unit(self) -> Float[Array, ""]:
        sides = [side for side in (self.lower, self.upper) if side is not None]
        size = jnp.max(jnp.abs(jnp.nan_to_num(jnp.stack(sides), posinf=0, neginf=0)))
        natural = or_one(jnp.max(jnp.abs(self.traces.samples[..., 0])))
        return jax.lax.stop_gradient(jnp.where(size > 0, size, natural))

    def read(self, H: Coefficients, smoothing: Float[Array, ""], curved: bool) -> Reading:
        samples, final, tail = self.traces.at(H)
        values = jnp.concatenate([samples, final[..., None]], axis=2)
        tail = jnp.concatenate([jnp.zeros_like(samples), tail[..., None]], axis=2) / self.unit
        excesses, tails = [], []
        for sign, limit in ((-1, self.lower), (1, self.upper)):
            if limit is not None:
                bounded = jnp.isfinite(limit)
                excess = sign * (values - jnp.where(bounded, limit, 0)) / self.unit + tail
                excesses.append(jnp.where(bounded, excess, -1 / epsilon()).ravel())
                tails.append(jnp.where(bounded, tail, 0).ravel())
        excess = jnp.concatenate(excesses)
        return Reading(excess, excess, excess, jnp.concatenate(tails))


class PeakToPeakTerm(Term):
    """For each output, the sum of its impulse responses' magnitudes is at most `bound`."""

    traces: Traces
    rate: Float[Array, ""]
    bound: Float[Array, " m"]

    @property
    def unit(self) -> Float[Array, ""]:
        return jax.lax.stop_gradient(or_one(jnp.max(self.bound)))

    def read(self, H: Coefficients, smoothing: Float[Array, ""], curved: bool) -> Reading:
        samples, _, tail = self.traces.at(H)
        samples = samples.reshape(len(samples), -1) / self.unit
        # Cauchy–Schwarz against the powers of `rate`.
        tail = tail.sum(axis=1) / jnp.sqrt(1 - self.rate**2) / self.unit
        share = jax.lax.stop_gradient(or_one(self.bound / self.unit))[:, None] / samples.shape[1]
        rounded = jnp.sqrt(samples**2 + (smoothing * share) ** 2)
        sums = (rounded, samples**2 / rounded, jnp.abs(samples))
        smooth, tangent, sampled = (s.sum(axis=1) + tail - self.bound / self.unit for s in sums)
        return Reading(smooth, tangent, sampled, tail)


def peak_to_peak(path: Path, horizon: int, bound: Array) -> PeakToPeakTerm:
    # This rate makes the bound on the tail exact for the slowest mode.
    slowest = jnp.max(jnp.abs(jax.lax.stop_gradient(path).modes()))
    rate = jnp.sqrt(jnp.maximum(slowest, 0.25))
    return PeakToPeakTerm(trace(path, horizon, step=False, rate=rate), rate, bound)


class TransientTerm(Term):
    """The norm of a step response's distance from its final value."""

    traces: Traces

    def read(self, H: Coefficients, smoothing: Float[Array, ""], curved: bool) -> Reading:
        samples, final, tail = self.traces.at(H)
        parts = jnp.stack([samples[..., 0] - final, tail])
        size = or_one(jax.lax.stop_gradient(safe_norm(self.traces.tail[..., 0])))
        square = jnp.sum(parts**2)[None]
        smooth = jnp.sqrt(square + (1e-2 * smoothing * size) ** 2)
        return Reading(smooth, square / smooth, safe_norm(parts)[None], jnp.zeros(1))
