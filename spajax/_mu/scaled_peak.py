"""The upper bound on μ at sampled frequencies, with scalings that the solver moves too.

    μ² ≤ λmax(M̃ᴴM̃ + i(GM̃ − M̃ᴴGᴴ))        M̃ = DMD⁻¹

Each frequency has scalings of its own. So nothing is fitted, and they add no states to the
controller.
"""

from typing import Any, ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._linalg.lapack import product
from .._linalg.safe import or_one
from .._linalg.tolerances import epsilon
from .._parameterization.affine import AffineSystem, FrequencySamples
from .._parameterization.youla import Coefficients
from .._poles.band import band_of
from .._problem.functions import ConvexFunction, Value, peak_value
from .._problem.smoothing import smooth_peak, smooth_root
from .._systems.norms import frequency_grid
from .._systems.statespace import with_fields
from .balancing import balancing_logs
from .structure import Entry, Structure, repeats

# The grid has so many frequencies for each mode, within these limits.
_PER_MODE, _FEWEST, _MOST = 4, 112, 368
# The last so many peaks that the proof has found stay among the frequencies.
_MISSED = 16

Responses = Complex[Array, "count z w"]


class ScaledPeak(ConvexFunction):
    """The bound over `scale`. Its square is convex in H, while the scalings stay."""

    system: AffineSystem
    structure: Structure = eqx.field(static=True)
    # The rest are None until it is `initialized`.
    scale: Float[Array, ""] = cast(Any, None)
    working: FrequencySamples = cast(Any, None)
    # The logarithms of D's diagonal, its other entries, and G over `scale`. The first is left out,
    # since a multiple of D changes nothing.
    entries: Float[Array, "count variables"] = cast(Any, None)
    missed: Float[Array, " missed"] = cast(Any, None)
    has_frequencies: ClassVar[bool] = True

    @property
    def unit(self) -> Float[Array, ""]:
        return self.scale

    def evaluate(self, H: Coefficients, smoothing: Float[Array, ""], curved: bool) -> Value:
        M = self._scaled(H)
        if not self.structure.has_real:
            return peak_value(smooth_peak(M, smoothing, curved), False)
        G = self._matrices([_moved(own.G, own.w, own.z) for own in self.structure.placed], 0, 1)
        left = M.conj().mT / 2 + 1j * G
        # G could change its sign between two frequencies, and hide a peak. These mixed terms bound
        # the form wherever M̃ and G lie on the line between their two values.
        between = (product(left[1:], M[:-1]) + product(left[:-1], M[1:])) / 2
        halves = jnp.concatenate([product(left, M), between])
        return peak_value(smooth_root(halves + halves.conj().mT, smoothing), False)

    def initialized(self, H: Coefficients) -> tuple[Self, Float[Array, ""]]:
        missed = jnp.zeros(_MISSED)
        working = self._sampled(missed)
        first = balancing_logs(self.structure, jnp.mean(jnp.abs(working.at(H)) ** 2, axis=0))[1:]
        entries = jnp.tile(first[None], (len(working.angles), 1))
        own = with_fields(self, working=working, entries=entries, missed=missed, scale=jnp.ones(()))
        own = own._in_own_unit(H)
        return own, own.scale

    def resumed(self, earlier: Any, H: Coefficients, angle: Array) -> Self:
        is_known = jnp.any(earlier.missed == angle)
        missed = jnp.where(is_known, earlier.missed, jnp.append(earlier.missed[1:], angle))
        working = self._sampled(missed)
        new, old = (
            jnp.log(jnp.tan(own.angles / 2.001) + epsilon()) for own in (working, earlier.working)
        )
        entries = jax.vmap(lambda own: jnp.interp(new, old, own), 1, 1)(earlier.entries)
        changed = {"working": working, "entries": entries, "missed": missed}
        return with_fields(earlier, system=self.system, **changed)._in_own_unit(H)

    def residual(self, H: Coefficients) -> Float[Array, " entries"]:
        M = self._scaled(H)
        return jnp.stack([M.real, M.imag]).ravel() / (len(M) * min(M.shape[1:])) ** 0.5

    def working_set(self) -> FrequencySamples:
        return self.working

    def on(self, working: FrequencySamples) -> Self:
        return with_fields(self, working=working)

    def sampled_like(self, other: Any) -> Self:
        working = self.system.sample(other.working.angles)
        return with_fields(other, system=self.system, working=working)

    def scalings(self) -> Float[Array, "count variables"]:
        return self.entries

    def with_scalings(self, scalings: Float[Array, "count variables"]) -> Self:
        return with_fields(self, entries=scalings)

    def _sampled(self, missed: Float[Array, " missed"]) -> FrequencySamples:
        """The poles of Q count twice, since they move. So that they may, the band is covered."""
        modes, poles = self.system.modes(), self.system.sections.poles
        count = int(np.clip(_PER_MODE * len(modes), _FEWEST, _MOST))
        modes = jnp.concatenate([modes, poles, band_of(modes).poles(len(modes) // 2 + 4)])
        return self.system.sample(jnp.sort(jnp.append(frequency_grid(modes, count), missed)))

    def _in_own_unit(self, H: Coefficients) -> Self:
        """With a value of about 1."""
        factor = or_one(self.evaluate(H, jnp.full((), 0.03), False).sampled[0])
        entries = self.entries / jnp.where(self.structure.is_G[1:], factor, 1)[None]
        return with_fields(self, scale=self.scale * factor, entries=entries)

    def _scaled(self, H: Coefficients) -> Responses:
        """M̃ over `scale`, for D = (I + U)·exp(diagonal) with a strictly upper triangular U."""
        on_w, on_z = (self._D(side) for side in (0, 1))
        into, out = (jnp.diagonal(own.real, axis1=1, axis2=2) for own in (on_w, on_z))
        M = self.working.at(H) * (jnp.exp(out)[:, :, None] * jnp.exp(-into)[:, None] / self.scale)
        if (size := max(map(repeats, self.structure.blocks))) == 1:
            return M
        M = result = M + product(jnp.triu(on_z, 1), M)
        for _ in range(size - 1):
            result = M - product(result, jnp.triu(on_w, 1))
        return result

    def _D(self, side: int) -> Complex[Array, "count k k"]:
        starts = ((own, (own.w, own.z)[side]) for own in self.structure.placed)
        return self._matrices([_moved(own.spread(side), k, k) for own, k in starts], side, side)

    def _matrices(self, bases: list[list[Entry]], rows: int, columns: int) -> Array:
        """At each frequency. Its `rows` and `columns` are those of w or z, for 0 or 1."""
        sizes = self.structure.shape[::-1]
        basis = np.zeros((self.structure.variables, sizes[rows], sizes[columns]), complex)
        for entry in (entry for own in bases for entry in own):
            basis[entry[:3]] = entry.value
        parts = (
            jnp.tensordot(self.entries, own[1:], 1) for own in (np.real(basis), np.imag(basis))
        )
        return jax.lax.complex(*parts)


def _moved(basis: list[Entry], row: int, column: int) -> list[Entry]:
    return [own._replace(row=row + own.row, column=column + own.column) for own in basis]
