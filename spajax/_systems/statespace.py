"""Linear systems, and their connections in series, in parallel and in feedback.

The core counts time in samples, so that a new `dt` compiles nothing.
"""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Complex, Float

from .._linalg import lapack
from .._linalg.flows import held
from .._linalg.safe import all_finite, on_circle
from .._linalg.scaling import balancing_units
from .._tracing.control import Number
from .._tracing.failures import guarded
from .._tracing.programs import compiled
from .._tracing.settings import with_entry_points
from .arguments import as_array, as_count, as_matrix, as_sample_time, as_square, as_time_base
from .operands import as_gain, check_operands, chosen, divisor, side_of, well_posed

MAX_SAMPLE_ENTRIES = 200_000_000
T = TypeVar("T")


@with_entry_points
class StateSpace(eqx.Module):
    """x⁺ = Ax + Bu, y = Cx + Du, sampled every `dt`. With `dt=0`, x⁺ is the derivative.

    The time responses of a continuous system take the `dt` at which to give them. Systems add and
    multiply as their transfer matrices do, with each other and with numbers and matrices, and
    `system[outputs, inputs]` picks channels.

    Example:
        >>> print(spajax.StateSpace(0.5, 1, 1).step_response(3).ravel())
        [0.  1.  1.5]
    """

    A: Float[Array, "n n"]
    B: Float[Array, "n inputs"]
    C: Float[Array, "outputs n"]
    D: Float[Array, "outputs inputs"]
    dt: float = eqx.field(static=True)
    # NumPy must leave `matrix * system` to this class, and not try to read a system as a sequence.
    __array_ufunc__, __iter__ = None, None

    def __init__(self, A: Any, B: Any, C: Any, D: Any = None, dt: float = 1.0) -> None:
        self.A = as_square(A, "A")
        n = len(self.A)
        if n == 0 and D is not None:
            outputs, inputs = as_matrix(D, "D", None, None, "two axes").shape
        else:
            outputs = inputs = None
        self.B = as_matrix(B, "B", n, inputs, "a row per state")
        self.C = as_matrix(C, "C", outputs, n, "a column per state")
        layout = "a row per output and a column per input"
        self.D = as_matrix(0 if D is None else D, "D", len(self.C), self.B.shape[1], layout)
        self.dt = as_time_base(dt)

    @property
    def order(self) -> int:
        return self.A.shape[-1]

    @property
    def poles(self) -> Complex[Array, " n"]:
        return jnp.linalg.eigvals(self.A)

    def frequency_response(self, frequencies: Any) -> Complex[Array, "*frequencies outputs inputs"]:
        """The response at `frequencies`, in radians per unit of time."""
        dt = np.float64(self.dt) if self.dt else None
        return _frequency_response(in_samples(self), as_array(frequencies, "frequencies"), dt)

    def impulse_response(
        self, steps: int, *, dt: Any = None
    ) -> Float[Array, "steps outputs inputs"]:
        """D, CB, CAB, …: the response to a unit pulse at sample 0.

        In continuous time it is C·exp(At)·B, without the impulse that D passes on.
        """
        most, system = MAX_SAMPLE_ENTRIES // max(self.D.size, 1), as_sampled(self, dt)
        if not self.dt:
            system = _at_instants(in_samples(self), system.A)
        return _impulse_response(in_samples(system), as_count(steps, "steps", 1, most))

    def step_response(self, steps: int, *, dt: Any = None) -> Float[Array, "steps outputs inputs"]:
        return jnp.cumsum(as_sampled(self, dt).impulse_response(steps), axis=0)

    def step(
        self, state: Float[Array, " n"], signal: Float[Array, " inputs"]
    ) -> tuple[Float[Array, " n"], Float[Array, " outputs"]]:
        """One sample: the next state and the output, in the order `lax.scan` wants."""
        if not self.dt:
            raise ValueError(
                "a continuous system has no next sample. Step spajax.zoh(system, dt), or for a "
                "design, spajax.sample(design, dt).controller."
            )
        return self.A @ state + self.B @ signal, self.C @ state + self.D @ signal

    def simulate(
        self, inputs: Any, x0: Any = None, *, dt: Any = None
    ) -> Float[Array, "steps outputs"]:
        """The output for `inputs`, which has a row per sample and is held, from the state `x0`."""
        layout = "a row per sample and a column per input"
        inputs = as_matrix(inputs, "inputs", None, self.D.shape[1], layout)
        state = as_matrix(0 if x0 is None else x0, "x0", self.order, 1, "an entry per state")
        return guarded(outputs_of, all_finite, in_samples(as_sampled(self, dt)), state, inputs)

    def __add__(self, other: Any) -> "StateSpace":
        other = self._operand(other, "+", np.ones(self.D.shape), self.D.shape)
        return with_sample_time(parallel(in_samples(self), other), self.dt)

    def __mul__(self, other: Any) -> "StateSpace":
        """The signal passes through `other` first."""
        if self.D.shape == (1, 1) and (rows := side_of(other, 0)) > 1:
            return self._repeated(rows) * other
        inputs = self.D.shape[-1]
        other = self._operand(other, "*", np.eye(inputs), (inputs, None))
        return with_sample_time(_series(other, in_samples(self)), self.dt)

    def __rmul__(self, other: Any) -> "StateSpace":
        if self.D.shape == (1, 1) and (columns := side_of(other, 1)) > 1:
            return other * self._repeated(columns)
        outputs = self.D.shape[-2]
        other = self._operand(other, "*", np.eye(outputs), (None, outputs))
        return with_sample_time(_series(in_samples(self), other), self.dt)

    def __neg__(self) -> "StateSpace":
        return -1 * self

    def __sub__(self, other: Any) -> "StateSpace":
        return -(-self + other)

    def __rsub__(self, other: Any) -> "StateSpace":
        return -self + other

    def __truediv__(self, number: Any) -> "StateSpace":
        return (1 / divisor(number)) * self

    __radd__, __matmul__, __rmatmul__ = __add__, __mul__, __rmul__

    def __getitem__(self, key: Any) -> "StateSpace":
        """It keeps every state."""
        return with_sample_time(_channels(in_samples(self), *chosen(key, self.D.shape)), self.dt)

    def feedback(self, other: Any = 1, sign: int = -1) -> "StateSpace":
        """From r to y, for y = self·(r + sign·other·y). Its own states come first."""
        if sign not in (-1, 1):
            raise ValueError(f"sign is {sign!r}. Pass -1 for negative feedback, or 1.")
        shape = self.D.shape[::-1]
        other = self._operand(other, "feedback", np.eye(shape[0]), shape)
        loop = _feedback(in_samples(self), other, np.float64(sign))
        return with_sample_time(well_posed(loop), self.dt)

    def _repeated(self, copies: int) -> "StateSpace":
        return with_sample_time(_replicate(in_samples(self), copies), self.dt)

    def _operand(
        self, other: Any, operation: str, unit: np.ndarray, shape: tuple[int | None, ...]
    ) -> "StateSpace":
        """In samples. A number is a multiple of `unit`, as is a scalar system in a product."""
        if not isinstance(other, StateSpace):
            other = StateSpace([], [], [], as_gain(other, operation, unit, shape), self.dt)
        if operation == "*" and other.D.shape == (1, 1):
            other = other._repeated(len(unit))
        check_operands(self, other, operation, shape)
        return in_samples(other)

    def to_control(self) -> Any:
        """The same system for python-control."""
        try:
            import control
        except ImportError:
            raise ImportError("to_control needs python-control: pip install control") from None
        return control.ss(*self._matrices(), self.dt)

    def to_scipy(self) -> Any:
        """The same system for scipy.signal."""
        from scipy import signal

        return signal.StateSpace(*self._matrices(), **({"dt": self.dt} if self.dt else {}))

    def _matrices(self) -> list[np.ndarray]:
        return [np.array(matrix) for matrix in (self.A, self.B, self.C, self.D)]


def system_of(A: Any, B: Any, C: Any, D: Any = None) -> StateSpace:
    """A system in samples, from matrices that are known to fit."""
    D = np.zeros((len(C), B.shape[1])) if D is None else D
    return unchecked(StateSpace, A=A, B=B, C=C, D=D, dt=1.0)


def static_gain(D: Any) -> StateSpace:
    outputs, inputs = D.shape
    return system_of(np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((outputs, 0)), D)


def by_hold(flow: StateSpace, dt: float) -> StateSpace:
    A, B = held(flow.A, flow.B, np.float64(dt)) if flow.order else (flow.A, flow.B)
    return StateSpace(A, B, flow.C, flow.D, dt)


def as_sampled(system: StateSpace, dt: Any) -> StateSpace:
    """For a time response, whose `dt` only a continuous system needs."""
    if not system.dt:
        if dt is None:
            raise ValueError(
                "dt is missing, and a continuous system has no samples of its own. Pass the time "
                "between the rows of the response, as in dt=0.01."
            )
        return by_hold(system, as_sample_time(dt))
    if dt is not None and as_sample_time(dt) != system.dt:
        raise ValueError(
            f"dt is {dt}, but the system is sampled every {system.dt:g}. Leave dt out."
        )
    return system


@compiled
def _at_instants(flow: StateSpace, step: Float[Array, "n n"]) -> StateSpace:
    """Its pulse response is the flow's impulse response, at instants one `step` apart."""
    return system_of(step, step @ flow.B, flow.C, flow.C @ flow.B)


def in_balanced_units(system: StateSpace) -> StateSpace:
    """The same system, with its states rescaled by powers of two."""
    A, B, C = system.A, system.B, system.C
    if system.order == 0:
        return system
    units = balancing_units(A - jnp.eye(len(A)), B, C)
    return system_of(units.dynamics(A), units.inputs(B), units.outputs(C), system.D)


@compiled
def response_at(
    system: StateSpace, angles: Float[Array, " count"]
) -> Complex[Array, "count outputs inputs"]:
    """The response at z = exp(i·angles)."""
    return _transfer_at(system, on_circle(angles))


def _transfer_at(system: StateSpace, points: Complex[Array, " count"]) -> Array:
    A, B, C, D = system.A, system.B, system.C, system.D
    if system.order == 0:
        return jnp.broadcast_to(D + 0j, (len(points), *D.shape))

    def at(point: Array) -> Array:
        shifted = point * jnp.eye(system.order) - A
        if D.shape[0] < D.shape[1]:
            return lapack.solve(shifted.T, C.T + 0j).T @ B + D
        return C @ lapack.solve(shifted, B + 0j) + D

    small = len(points) * A.size <= 2**21
    return jax.vmap(at)(points) if small else jax.lax.map(at, points)


@compiled
def _frequency_response(system: StateSpace, frequencies: Array, dt: Any) -> Array:
    """`dt` is None in continuous time."""
    points = 1j * frequencies.ravel() if dt is None else on_circle(dt * frequencies.ravel())
    return _transfer_at(system, points).reshape(*frequencies.shape, *system.D.shape)


@compiled
def _impulse_response(system: StateSpace, steps: int) -> Array:
    _, later = jax.lax.scan(lambda x, _: (system.A @ x, system.C @ x), system.B, length=steps - 1)
    return jnp.concatenate([system.D[None], later])


@compiled
def outputs_of(system: StateSpace, state: Array, inputs: Array) -> Array:
    return jax.lax.scan(lambda x, u: system.step(x, u), state[:, 0], inputs)[1]


def unchecked(kind: type[T], **fields: Any) -> T:
    """A module with exactly these fields, whose constructor does not run."""
    instance = object.__new__(kind)
    vars(instance).update(fields)
    return instance


def with_fields(module: T, **changes: Any) -> T:
    return unchecked(type(module), **vars(module) | changes)


def with_sample_time(system: T, dt: float) -> T:
    """The same matrices, for a `StateSpace`, a `Plant` or None."""
    return system if system is None else with_fields(system, dt=dt)


def in_samples(system: T) -> T:
    return with_sample_time(system, 1.0)


def pad(matrix: Array, rows: int = 0, columns: int = 0) -> Array:
    """Zeros below and to the right."""
    return jnp.pad(matrix, ((0, rows), (0, columns))) if rows or columns else matrix


def series(first: StateSpace, then: StateSpace) -> StateSpace:
    A = jnp.vstack([pad(first.A, columns=then.order), jnp.hstack([then.B @ first.C, then.A])])
    B, C = jnp.vstack([first.B, then.B @ first.D]), jnp.hstack([then.D @ first.C, then.C])
    return system_of(A, B, C, then.D @ first.D)


@compiled
def parallel(one: StateSpace, other: StateSpace) -> StateSpace:
    B, C = jnp.vstack([one.B, other.B]), jnp.hstack([one.C, other.C])
    return system_of(block_diag(one.A, other.A), B, C, one.D + other.D)


@compiled
def _feedback(forward: StateSpace, back: StateSpace, sign: Number) -> StateSpace:
    around = series(forward, back)
    n, identity = around.order, jnp.eye(len(around.D))
    # The input of `forward`, from the states and r.
    u = lapack.solve(identity - sign * around.D, jnp.hstack([sign * around.C, identity]))
    C = pad(forward.C, 0, back.order) + forward.D @ u[:, :n]
    return system_of(around.A + around.B @ u[:, :n], around.B @ u[:, n:], C, forward.D @ u[:, n:])


def stack(top: StateSpace, bottom: StateSpace) -> StateSpace:
    """Both outputs for one input."""
    A, C = block_diag(top.A, bottom.A), block_diag(top.C, bottom.C)
    return system_of(A, jnp.vstack([top.B, bottom.B]), C, jnp.vstack([top.D, bottom.D]))


def transpose(system: StateSpace) -> StateSpace:
    return system_of(system.A.T, system.C.T, system.B.T, system.D.T)


def replicate(system: StateSpace, copies: int) -> StateSpace:
    """system ⊗ I: each signal becomes `copies` adjacent ones."""
    matrices = (system.A, system.B, system.C, system.D)
    A, B, C, D = (jnp.kron(matrix, jnp.eye(copies)) for matrix in matrices)
    return system_of(A, B, C, D)


def channels(
    system: StateSpace, outputs: Any = slice(None), inputs: Any = slice(None)
) -> StateSpace:
    D = system.D[outputs][:, inputs]
    return system_of(system.A, system.B[:, inputs], system.C[outputs], D)


_series, _replicate, _channels = compiled(series), compiled(replicate), compiled(channels)
