"""The systems that a loop, its poles and the coefficients of Q make."""

from .._poles.sections import Sections
from .._systems.plant import Plant
from .._systems.statespace import StateSpace
from .._tracing.programs import compiled
from .loop import Coefficients, Loop
from .samples import Path

controller_of = compiled(Loop.controller)


@compiled
def closed_loop_of(loop: Loop, sections: Sections, H: Coefficients) -> StateSpace:
    return Path(loop, sections, loop.nominal(), loop.innovation()).system(H)


@compiled
def system_response_of(loop: Loop, sections: Sections, H: Coefficients) -> StateSpace:
    """Φx stacked on Φu."""
    plant = Plant(loop.plant.A, loop.plant.B, Cy=loop.plant.Cy)
    return Path(loop, sections, loop.nominal(plant), loop.innovation(plant)).system(H)
