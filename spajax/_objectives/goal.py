"""What a design is to achieve."""

import equinox as eqx
from jaxtyping import Array, Float

from .._response.pins import Pin
from .._systems.plant import Plant
from .specification import Specification
from .specs import FrequencyGain, StepMatching


class Goal(eqx.Module):
    """What the user asked for. `hinf` is None where it is known to be zero."""

    h2: Float[Array, ""]
    hinf: Float[Array, ""] | None
    specs: tuple[Specification, ...]
    # The samples that time-domain specifications take before they bound the rest.
    horizon: int = eqx.field(static=True, default=0)
    # Whether the H∞ term of the cost is sampled on few frequencies.
    sparse: bool = eqx.field(static=True, default=False)
    # If the H∞ term is not that of the error: the same plant, with the w and z that it measures.
    peak_plant: Plant | None = None

    @property
    def is_closed_form(self) -> bool:
        return self.hinf is None and all(isinstance(spec, FrequencyGain) for spec in self.specs)

    @property
    def has_limits(self) -> bool:
        return any(not isinstance(spec, FrequencyGain | StepMatching) for spec in self.specs)

    def pins(self, plant: Plant) -> tuple[Pin, ...]:
        return tuple(pin for spec in self.specs if (pin := spec._pin(plant)) is not None)

    def in_samples(self, dt: float) -> "Goal":
        return Goal(self.h2, self.hinf, tuple(spec._in_samples(dt) for spec in self.specs))
