"""What the solver asks of a term: a convex function f of the coefficients H.

A norm has kinks, so f comes with a smooth function above it, for the descent, and a tangent plane
below it, for the lower bound:

    (tangent + ∇smooth·(H' − H)) / dual_norm  ≤  f(H')  ≤  smooth(H')
"""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.safe import safe_norm
from .._parameterization.affine import FrequencySamples
from .._parameterization.youla import Coefficients
from .._tracing.control import Number
from .smoothing import SmoothPeak


class Value(NamedTuple):
    """One entry for a cost, or one for each inequality, which holds where it is at most zero."""

    smooth: Float[Array, " entries"]
    tangent: Float[Array, " entries"]
    # f itself, as far as its samples show.
    sampled: Float[Array, " entries"]
    # The part of the others that is only a bound on a response past the horizon.
    tail: Float[Array, " entries"]
    # Above 1 if the smooth function can be steeper than f.
    dual_norm: Number = 1.0


class SampledPeak(NamedTuple):
    """The highest gain that is known, and the gains on the grid from which it was sought."""

    gain: Float[Array, ""]
    angle: Float[Array, ""]
    gains: Float[Array, " dense"]


class ConvexFunction(eqx.Module):
    """Only `evaluate` is required. The other methods serve a maximum over all frequencies, which
    is solved by the exchange method: on a working set, to which each round adds the peaks."""

    # Whether it will have a `working_set`.
    has_frequencies: ClassVar[bool] = False

    @abc.abstractmethod
    def evaluate(self, H: Coefficients, smoothing: Float[Array, ""], curved: bool) -> Value:
        """`smoothing` is relative. `curved` asks for correct second derivatives, at a price."""

    @property
    def unit(self) -> Number:
        """What a value of 1 is in the user's units."""
        return 1.0

    def initialized(self, H: Coefficients) -> tuple[Self, Float[Array, ""]]:
        """With its first working set and its unit, and its size at H in the user's units."""
        return self, self.unit * self.evaluate(H, jnp.ones(()), False).sampled[0]

    def residual(self, H: Coefficients) -> Float[Array, " entries"]:
        """Affine in H. It is no longer than a cost, or than 1 where a limit holds."""
        return jnp.zeros(0)

    def working_set(self) -> FrequencySamples | None:
        return None

    def on(self, working: Any) -> Self:
        """With a working set that it returned earlier."""
        return self

    def sampled_like(self, other: Any) -> Self:
        """At the frequencies and in the unit of the same term's function in a nearby problem."""
        return self

    def no_peak(self) -> SampledPeak | None:
        """For the first `exchange`."""
        return None

    def exchange(self, H: Coefficients, peak: SampledPeak | None) -> tuple[Any, SampledPeak | None]:
        """The next working set, which includes `peak`, and the highest peak that was seen."""
        return None, None

    def exchanged(self) -> Float[Array, " spare"] | None:
        """The frequencies of the working set that `exchange` chooses."""
        return None

    def with_exchanged(self, angles: Any) -> Self:
        """With those of the same term in a nearby problem."""
        return self

    def resumed(self, earlier: Any, H: Coefficients, angle: Array) -> Self:
        """`initialized` for poles that have moved since `earlier`, which had a peak at `angle`."""
        return self.initialized(H)[0]

    def scalings(self) -> Float[Array, "count variables"]:
        """Variables of its own, over which f is a minimum, in a row for each frequency."""
        return jnp.zeros((0, 0))

    def with_scalings(self, scalings: Float[Array, "count variables"]) -> Self:
        return self

    def true_peak(self, H: Coefficients, seen: SampledPeak | None) -> SampledPeak | None:
        """Over all frequencies, from what `exchange` saw."""
        return None

    def value_at(self, peak: SampledPeak | None, sampled: Float[Array, ""]) -> Float[Array, ""]:
        """f, where that peak is known."""
        return sampled

    def sliding(self, H: Coefficients, smoothing: Float[Array, ""]) -> Self:
        """With frequencies whose derivative in H follows the peaks."""
        return self

    def scaling_samples(self) -> FrequencySamples | None:
        """Samples that show how strongly each coefficient acts on it, for a preconditioner."""
        return None


def peak_value(peak: SmoothPeak, is_limit: bool, smoothing: Number | None = None) -> Value:
    """Of a largest singular value, from which a limit subtracts 1.

    With a `smoothing`, the kink at zero is rounded off too.
    """
    smooth = tangent = peak.value[None]
    if smoothing is not None:
        smooth, tangent = _rounded_root(smooth**2, smoothing)
    level = float(is_limit)
    # A norm's tangent plane passes through zero.
    values = (smooth - level, tangent - level * peak.dual_norm, peak.largest[None] - level)
    return Value(*values, jnp.zeros(1), peak.dual_norm)


def length_value(vector: Float[Array, " entries"], is_limit: bool, smoothing: Number) -> Value:
    """The same for a vector's length."""
    values = (*_rounded_root(jnp.sum(vector**2)[None], smoothing), safe_norm(vector)[None])
    return Value(*(value - float(is_limit) for value in values), tail=jnp.zeros(1))


def _rounded_root(square: Array, smoothing: Number) -> tuple[Array, Array]:
    """With the value of the tangent plane that has the same slope."""
    smooth = jnp.sqrt(square + smoothing**2)
    return smooth, square / smooth
