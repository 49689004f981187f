"""Impulse and step responses, as affine functions of the coefficients H.

Each channel is y[k] = s₀[k] + Σ hᵢ·sᵢ[k], for the entries hᵢ of H and signals sᵢ that are simulated
once. Past the horizon, a Gramian gives the energy that is left.
"""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.factors import gramian_factor
from .._linalg.safe import safe_norm
from .._parameterization.affine import AffineSystem, Channels, affine_loop
from .._parameterization.youla import Coefficients, Youla
from .._poles.sections import Sections
from .._systems.connect import control_path, disturbance_path
from .._systems.plant_image import for_h2
from .._systems.statespace import channels, replicate, series, stack, transpose


class TimeSamples(eqx.Module):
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
        samples, final, tail = self.parts(H)
        return samples, final, safe_norm(tail, axis=2)

    def parts(self, H: Coefficients) -> tuple[Array, Array, Array]:
        """With each tail as a vector, so that all are affine in H."""
        q = self.final.shape[1]
        if self.right is None:
            weights = jnp.tile(H.reshape(1, H.size), (q, 1))
        else:
            weights = jnp.einsum("kpr,rq->qkp", H, self.right).reshape(q, len(H) * H.shape[1])
        weights = jnp.hstack([jnp.ones((q, 1)), weights])
        parts = (self.samples, self.final, self.tail)
        samples, final, tail = (jnp.einsum("mq...s,qs->mq...", part, weights) for part in parts)
        return samples, final, tail


class Simulation:
    """The step or impulse responses of several sets of channels."""

    def __init__(
        self, youla: Youla, sections: Sections, horizon: int, step: bool, wanted: list[Channels]
    ) -> None:
        self._loop = affine_loop(youla, sections)
        self._pairs = sorted({pair for own in wanted for pair in itertools.product(*own[:2])})
        self._parts = _simulate(self._loop, self._pairs, horizon, step, 1.0)

    def of(self, chosen: Channels) -> TimeSamples:
        places = [[self._pairs.index((z, w)) for w in chosen.inputs] for z in chosen.outputs]
        innovation = self._loop.innovation
        right = None if innovation.order else innovation.D[:, np.array(chosen.inputs)]
        return TimeSamples(*(part[np.array(places)] for part in self._parts), right=right)


def time_samples(
    path: AffineSystem, horizon: int, *, step: bool, rate: Array | float = 1.0
) -> TimeSamples:
    """Of every channel."""
    m, q = path.nominal.Dzw.shape
    parts = _simulate(path, list(itertools.product(range(m), range(q))), horizon, step, rate)
    right = None if path.innovation.order else path.innovation.D
    return TimeSamples(*(part.reshape(m, q, *part.shape[1:]) for part in parts), right=right)


def h2_samples(path: AffineSystem) -> TimeSamples:
    """Whose length is the H2 norm. With no Q, one Gramian serves all channels."""
    if path.youla.function_count(path.sections.count):
        return time_samples(path, 1, step=False)
    norm = path.youla.h2_of(disturbance_path(path.nominal))
    return TimeSamples(
        norm.reshape(1, 1, 1, 1), jnp.zeros((1, 1, 1)), jnp.zeros((1, 1, 0, 1)), None
    )


def _simulate(
    path: AffineSystem, pairs: list[tuple[int, int]], horizon: int, step: bool, rate: Array | float
) -> tuple[Array, Array, Array]:
    """The first three fields of `TimeSamples`, with one axis over these (output, input) pairs."""
    functions, static = path.youla.functions(path.sections), path.innovation.order == 0
    r = 1 if static else len(path.innovation.D)

    def channel(output: Array, source: Array) -> tuple[Array, Array, Array]:
        signals = replicate(transpose(channels(control_path(path.nominal), output[None])), r)
        if not static:
            signals = series(channels(path.innovation, inputs=source[None]), signals)
        signals = series(signals, replicate(functions, len(signals.D)))
        nominal = channels(disturbance_path(path.nominal), output[None], source[None])
        # Of an image, only H2 terms read a time response.
        system = for_h2(stack(nominal, signals) if signals.D.size else nominal, path.youla.plant)
        A, x, C, first = system.A, system.B[:, 0], system.C, system.D[:, 0]
        final = jnp.zeros_like(first)
        if step:
            x = lapack.solve(A - jnp.eye(len(A)), x[:, None])[:, 0]
            final, x = first - C @ x, A @ x
        x, states = jax.lax.scan(lambda x, _: (A @ x, x), x, length=horizon - 1)
        samples = jnp.vstack([first[None], states @ C.T + final[None]])
        return samples, final, gramian_factor(A.T / rate, x[None]) @ C.T

    return jax.vmap(channel)(*jnp.array(pairs).T)
