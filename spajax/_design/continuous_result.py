"""The figures of a design on a bilinear image, in the units of its continuous plant."""

import jax.numpy as jnp

from .._parameterization.affine import error_of
from .._status import Status
from .._systems.bilinear import for_continuous_h2, h2_unit, poles_from_image
from .._systems.connect import shape_error
from .._systems.norms import h2_of
from .._systems.plant_image import has_fixed_feedthrough
from .._systems.statespace import with_fields
from .._tracing.control import Flag
from .._tracing.programs import compiled
from .continuous import Continuous, feedthrough_of
from .feedthrough import loop_feedthrough
from .result import Design


def in_continuous_time(design: Design, stated: Continuous, has_infinite_h2: Flag) -> Design:
    """The cost needs no change, since its factors carry the units."""
    design = with_fields(design, _continuous=stated)
    return with_fields(design, **_figures(with_fields(design, _warm_start=None), has_infinite_h2))


@compiled
def _figures(design: Design, has_infinite_h2: Flag) -> dict[str, object]:
    youla, rate, stats = design._youla, design._rate, design.stats
    assert design._continuous is not None and rate is not None
    h2_norm, solved = design.h2_norm, (youla, design._poles.sections(), design._coefficients)
    if not has_fixed_feedthrough(youla.plant):
        error = error_of(*solved)
        h2_norm = jnp.where(jnp.isfinite(h2_norm), h2_of(for_continuous_h2(error)), jnp.inf)
    direct = loop_feedthrough(shape_error(*design._continuous), feedthrough_of(*solved))
    if stats.learning is not None:
        poles = poles_from_image(stats.learning.poles, rate)
        stats = stats._replace(learning=stats.learning._replace(poles=poles))
    units = jnp.array([spec._unit(rate) for spec in design.specs])
    # A bad argument or an unstable loop comes first.
    fails = has_infinite_h2 & jnp.isfinite(design.cost)
    return {
        "cost": jnp.where(fails, jnp.inf, design.cost),
        "h2_norm": jnp.where(direct.any(), jnp.inf, h2_unit(rate) * h2_norm),
        "margins": design.margins * units,
        "status": jnp.where(fails, Status.INFINITE_H2.value, design.status),
        "stats": stats,
        "_prices": None if design._prices is None else design._prices / units,
    }
