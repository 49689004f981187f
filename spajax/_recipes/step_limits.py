"""The limits of `design_tracking`, as specifications on the closed loop from r to (y, u)."""

from typing import Any, NamedTuple

from .._problem.frequency_specs import DCGain, IntegralAction
from .._problem.term import Term
from .._problem.time_specs import Overshoot, SettlingTime, StepBounds
from .._systems.arguments import as_scalar


class Limits(NamedTuple):
    """For a unit step."""

    max_input: float | None
    overshoot: float | None
    settling_time: float | None
    band: float
    integral_action: bool

    def earlier_by(self, time: float) -> "Limits":
        if self.settling_time is None:
            return self
        return self._replace(settling_time=max(self.settling_time - time, 0))

    def specs(self) -> tuple[Term, ...]:
        specs: list[Term] = [DCGain(1, outputs=0)]
        if self.integral_action:
            specs.append(IntegralAction(output=0))
        if self.max_input is not None:
            specs.append(StepBounds(-self.max_input, self.max_input, outputs=1))
        if self.overshoot is not None:
            specs.append(Overshoot(self.overshoot, outputs=0))
        if self.settling_time is not None:
            specs.append(SettlingTime(self.settling_time, band=self.band, outputs=0))
        return tuple(specs)


def as_limits(
    step: Any, max_input: Any, overshoot: Any, settling_time: Any, band: Any, integral_action: Any
) -> Limits:
    def positive(value: Any, name: str) -> float:
        if float(as_scalar(value, name)) <= 0:
            raise ValueError(f"{name} is {value}. Pass a positive number.")
        return float(value)

    if (size := abs(float(as_scalar(step, "step")))) == 0:
        raise ValueError("step is 0. Pass the size of the step that the loop must follow.")
    if overshoot is not None and float(as_scalar(overshoot, "overshoot")) < 0:
        raise ValueError(f"overshoot is {overshoot}. Pass a fraction of the step, such as 0.05.")
    return Limits(
        None if max_input is None else positive(max_input, "max_input") / size,
        None if overshoot is None else float(overshoot),
        None if settling_time is None else positive(settling_time, "settling_time"),
        0.0 if band is None and settling_time is None else positive(band, "band"),
        bool(integral_action),
    )
