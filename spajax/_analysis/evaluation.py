"""What a given controller achieves."""

from .._design.design import design as design_function
from .._design.result import Design
from .._systems.realization import Matrices
from .._systems.sampling import with_sample_time


def evaluate(design: Design, controller: Matrices, *, specs: bool = True) -> Design:
    """What another controller achieves on the problem: a design with nothing left to choose."""
    goal, loop = design._goal, design._loop
    return design_function(
        design.plant,
        [],
        h2=goal.h2,
        hinf=0 if goal.hinf is None else goal.hinf,
        target=design.target,
        weight=with_sample_time(loop.weight, design._dt),
        gain=controller.system(design._dt),
        specs=goal.specs if specs else (),
        throw=False,
    )
