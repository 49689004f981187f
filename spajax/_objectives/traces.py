"""Impulse and step responses, as affine functions of Q's coefficients."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import lapack
from .._linalg.factors import gramian_factor
from .._linalg.safe import safe_norm
from .._poles.sections import Sections
from .._response.loop import Coefficients, Loop
from .._response.pins import Channels
from .._response.samples import Path
from .._systems.connect import (
    channels,
    control_path,
    disturbance_path,
    replicate,
    series,
    stack,
    transpose,
)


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


class Views:
    """What the terms of specifications are built from.

    `bounded` lists, for each envelope, whether it is on a step response and its channels. Those
    of a kind are traced together, which keeps a program from growing with their number.
    """

    def __init__(
        self, loop: Loop, sections: Sections, horizon: int, bounded: list[tuple[bool, Channels]]
    ) -> None:
        self.loop, self.sections, self.horizon = loop, sections, horizon
        self._traced = {}
        for step in sorted({step for step, _ in bounded}):
            own = (chosen for kind, chosen in bounded if kind == step)
            pairs = sorted({pair for c in own for pair in itertools.product(c.outputs, c.inputs)})
            path = Path(loop, sections, loop.nominal(), loop.innovation())
            self._traced[step] = pairs, _trace_pairs(path, pairs, horizon, step, 1.0)

    def traces(self, step: bool, chosen: Channels) -> Traces:
        pairs, parts = self._traced[step]
        places = np.array([[pairs.index((z, w)) for w in chosen.inputs] for z in chosen.outputs])
        innovation = self.loop.innovation()
        right = None if innovation.order else innovation.D[:, np.array(chosen.inputs)]
        return Traces(*(part[places] for part in parts), right=right)


def trace(path: Path, horizon: int, *, step: bool, rate: Array | float = 1.0) -> Traces:
    """Of every channel."""
    m, q = path.nominal.Dzw.shape
    parts = _trace_pairs(path, list(itertools.product(range(m), range(q))), horizon, step, rate)
    right = None if path.innovation.order else path.innovation.D
    return Traces(*(part.reshape(m, q, *part.shape[1:]) for part in parts), right=right)


def _trace_pairs(
    path: Path, pairs: list[tuple[int, int]], horizon: int, step: bool, rate: Array | float
) -> tuple[Array, Array, Array]:
    """The first three fields of `Traces`, with one axis over these (output, input) pairs."""
    functions, static = path.loop.functions(path.sections), path.innovation.order == 0
    r = 1 if static else len(path.innovation.D)

    def channel(output: Array, source: Array) -> tuple[Array, Array, Array]:
        signals = replicate(transpose(channels(control_path(path.nominal), output[None])), r)
        if not static:
            signals = series(channels(path.innovation, inputs=source[None]), signals)
        signals = series(signals, replicate(functions, len(signals.D)))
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

    return jax.vmap(channel)(*jnp.array(pairs).T)
