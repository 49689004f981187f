"""What a response needs beside its trainable leaves, kept out of an optimizer's reach."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._parameterization.interpolation import Interpolation
from .._parameterization.youla import Coefficients, Youla
from .._poles.sections import Sections
from .._poles.sets import PoleSet
from .._systems.statespace import StateSpace
from .._tracing.derivatives import constant
from .._tracing.programs import compiled
from .continuous import Continuous, feedthrough_of

# No run of optimizer steps adds up to this, so what is smaller in a sealed leaf was zero.
_LARGEST_DRIFT = 2.0**16


class Context(NamedTuple):
    youla: Youla
    poles: PoleSet
    constraints: tuple[Interpolation, ...]
    continuous: Continuous | None = None

    def stated(
        self,
        assemble: Callable[..., StateSpace],
        undo: Callable[..., StateSpace],
        sections: Sections,
        H: Coefficients,
    ) -> StateSpace:
        """A closed loop in the user's time domain. `undo` takes it back from the image."""
        youla, system = self.youla, assemble(self.youla, sections, H)
        if self.continuous is None:
            return system
        return undo(self.continuous, system, youla.plant._image, feedthrough_of(youla, sections, H))


class Constant:
    """Known values, which pytree functions do not see."""

    def __init__(self, context: Context) -> None:
        self.context = context

    # One design's responses share their youla, and so share compiled programs.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self.context.youla is other.context.youla

    def __hash__(self) -> int:
        return id(self.context.youla)


class Sealed(eqx.Module):
    """Values that may be traced or batched, and so must be leaves.

    They are stored times a huge power of two. Derivatives pass through unchanged, but rounding
    absorbs an optimizer's steps, and weight decay shrinks the `unit` along with them.
    """

    scaled: Context
    unit: Float[Array, "*batch"]

    @property
    def context(self) -> Context:
        return _unsealed(self)


@compiled
def sealed(context: Context) -> Sealed:
    # As large as leaves the squares of values and of gradients in range, which optimizers take.
    unit = jnp.asarray(2.0 ** (jnp.finfo(jnp.result_type(float)).maxexp * 3 // 8))
    return Sealed(jax.tree.map(lambda leaf: leaf * unit, context), unit)


@compiled
def _unsealed(seal: Sealed) -> Context:
    scale = 1 / constant(seal.unit)

    def restored(leaf: Array) -> Array:
        value = constant(leaf) * scale
        return leaf * scale - jnp.where(jnp.abs(value) < _LARGEST_DRIFT * scale, value, 0)

    return jax.tree.map(restored, seal.scaled)
