"""The plant: a system with disturbance and control inputs."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import lapack
from .._tracing.known import is_concrete
from .._tracing.settings import with_entry_points
from .arguments import as_count, as_matrix, as_square, as_time_base
from .blocks import Block
from .convert import as_system
from .mixed_sensitivity import weighted_plant
from .parameters import with_parameters
from .statespace import unchecked, with_fields


class Image(eqx.Module):
    """Marks a plant as the bilinear image of a continuous one; see `plant_image.py`."""

    rate: Float[Array, ""]
    # The controller's, where an H2 term leaves no choice. None in state feedback.
    feedthrough: Float[Array, "p sensors"] | None
    # A plant that is derived from it may have a `Cy` all the same, to leave out a weight's states.
    is_state_feedback: bool = eqx.field(static=True, default=False)


@with_entry_points
class Plant(eqx.Module):
    """x⁺ = Ax + Bu + Bw w, z = Cx + Du + Dzw w, and with `Cy`, y = Cy x + Dyu u + Dyw w.

    By default w acts on every state, z stacks x on u, and the controller sees the state. With
    `dt=0`, time is continuous and x⁺ is the derivative. `blocks` lists the uncertainty that
    `from_parameters` or `mixed_sensitivity` has given the first entries of w and z.

    Example:
        >>> spajax.Plant([[1, 0.1], [0, 1]], [0.005, 0.1], dt=0.1).C.shape
        (3, 2)
    """

    A: Float[Array, "n n"]
    B: Float[Array, "n p"]
    Bw: Float[Array, "n q"]
    C: Float[Array, "m n"]
    D: Float[Array, "m p"]
    Dzw: Float[Array, "m q"]
    Cy: Float[Array, "sensors n"] | None
    Dyw: Float[Array, "sensors q"] | None
    Dyu: Float[Array, "sensors p"] | None
    dt: float = eqx.field(static=True)
    blocks: tuple[Block, ...] = eqx.field(static=True, repr=False)
    _image: Image | None = eqx.field(repr=False)

    def __init__(
        self,
        A: Any,
        B: Any,
        Bw: Any = None,
        C: Any = None,
        D: Any = None,
        *,
        Dzw: Any = None,
        Cy: Any = None,
        Dyw: Any = None,
        Dyu: Any = None,
        dt: float = 1.0,
    ) -> None:
        def feedthrough(value: Any, name: str, rows: int, columns: int, of: str, to: str) -> Array:
            layout = f"a row per row of {to} and a column per column of {of}"
            return as_matrix(0 if value is None else value, name, rows, columns, layout)

        self.A = as_square(A, "A")
        n = len(self.A)
        self.B = as_matrix(B, "B", n, None, "a row per state")
        self.Bw = as_matrix(np.eye(n) if Bw is None else Bw, "Bw", n, None, "a row per state")
        p, q = self.B.shape[1], self.Bw.shape[1]
        if C is None:
            if D is not None:
                raise ValueError("D is given without C. Pass both, or neither for z = (x, u).")
            C, D = np.eye(n + p, n), np.eye(n + p, p, -n)
        self.C = as_matrix(C, "C", None, n, "a column per state")
        self.D = feedthrough(D, "D", len(self.C), p, "B", "C")
        self.Dzw = feedthrough(Dzw, "Dzw", len(self.C), q, "Bw", "C")
        for name, matrix in (("A", self.A), ("B", self.B), ("Bw", self.Bw), ("C", self.C)):
            if matrix.size == 0:
                raise ValueError(f"{name} is empty. It needs at least one row and one column.")
        if Cy is None:
            if Dyw is not None or Dyu is not None:
                raise ValueError("Dyw or Dyu is given without Cy. Pass Cy for output feedback.")
            self.Cy = self.Dyw = self.Dyu = None
        else:
            self.Cy = as_matrix(Cy, "Cy", None, n, "a column per state")
            if len(self.Cy) == 0:
                raise ValueError("Cy is empty. Leave it out for state feedback.")
            self.Dyw = feedthrough(Dyw, "Dyw", len(self.Cy), q, "Bw", "Cy")
            self.Dyu = feedthrough(Dyu, "Dyu", len(self.Cy), p, "B", "Cy")
        self.dt, self.blocks, self._image = as_time_base(dt), (), None

    @classmethod
    def from_system(cls, system: Any, nmeas: int, ncon: int) -> "Plant":
        """From a system with inputs (w, u) and outputs (z, y), as MATLAB's `hinfsyn` takes it.

        The last `ncon` inputs are u and the last `nmeas` outputs are y. With `nmeas=0` the
        controller sees the state.
        """
        system = as_system(system, "system")
        outputs, inputs = system.D.shape
        m = outputs - as_count(nmeas, "nmeas", 0, outputs - 1)
        q = inputs - as_count(ncon, "ncon", 1, inputs - 1)
        A, B, C, D = system.A, system.B, system.C, system.D
        sensors = {"Cy": C[m:], "Dyw": D[m:, :q], "Dyu": D[m:, q:]} if nmeas else {}
        return cls(A, B[:, q:], B[:, :q], C[:m], D[:m, q:], Dzw=D[:m, :q], dt=system.dt, **sensors)

    @classmethod
    def from_weights(
        cls, A: Any, B: Any, Q: Any, R: Any, S: Any = None, *, Bw: Any = None, **options: Any
    ) -> "Plant":
        """The plant with ‖z‖² = xᵀQx + 2xᵀSu + uᵀRu. `options` go to the constructor."""
        n, p = cls(A, B).B.shape
        Q = as_matrix(Q, "Q", n, n, "a row and a column per state")
        R = as_matrix(R, "R", p, p, "a row and a column per input")
        S = as_matrix(0 if S is None else S, "S", n, p, "a row per state and a column per input")
        root = _root(jnp.block([[Q, S], [S.T, R]]))
        return cls(A, B, Bw, root[:, :n], root[:, n:], **options)

    @staticmethod
    def from_parameters(
        build: Callable[..., "Plant"], ranges: Any, *, ranks: Any = None
    ) -> "Plant":
        """The plant with a real block for each uncertain parameter, for `MuCost(plant.blocks)`.

        A block's values −1, 0 and 1 give the low end of its range, the middle and the high end.

        Args:
            build: Takes the parameters by name, and returns a `Plant` whose matrices are affine in
                them. It may have blocks of its own, which come after theirs.
            ranges: (low, high) for each name.
            ranks: How often each parameter repeats, by name. Only jit and vmap need it. There, a
                wrong rank or a plant that is not affine gives NaN.

        Returns:
            The `Plant` for the middle of each range, with the blocks' channels first in w and z.

        Example:
            >>> def spring(stiffness):
            ...     return spajax.Plant([[0, 1], [-stiffness, -0.1]], [0, 1], dt=0)
            >>> spajax.Plant.from_parameters(spring, {"stiffness": (0.5, 1.5)}).blocks
            (Block(1, real=True),)
        """

        def built(values: dict[str, Any]) -> Plant:
            if not isinstance(plant := build(**values), Plant):
                raise TypeError(f"build returns a {type(plant).__name__}. Return a spajax.Plant.")
            return plant

        if not callable(build):
            raise TypeError(
                f"build is a {type(build).__name__}. Pass a function that returns a Plant."
            )
        return with_parameters(built, ranges, ranks)

    @staticmethod
    def mixed_sensitivity(
        G: Any,
        W1: Any = None,
        W2: Any = None,
        W3: Any = None,
        *,
        Wd: Any = None,
        input_error: Any = None,
        output_error: Any = None,
        delay: Any = 0,
        dt: float | None = None,
    ) -> "Plant":
        """The plant whose closed loop from r stacks W1·S, W2·KS and W3·T, for S = (I + GK)⁻¹.

        w is the reference r, the controller takes e = r − y, and z = (W1·e, W2·u, W3·y) for y = Gu.

        Args:
            G: The process. In a sampled loop, a continuous one is sampled with a hold.
            W1, W2, W3: Numbers, matrices or stable systems; None leaves that part out of z. One
                with a single input and output weighs each channel, and a vector or a list of
                systems is a diagonal. In a sampled loop, continuous ones are sampled by `tustin`.
                A tuple (A, B, C, D) is a continuous system, and derivatives reach its matrices.
                W3 may be improper if W3·G is proper, and that product is then sampled as G is.
            Wd: A weight on a disturbance d at the input: y = G·(u + Wd·d), and w = (r, d).
            input_error, output_error: Weights Wi and Wo on the relative error of the process, which
                is then (I + Δo·Wo)·G·(I + Δi·Wi). A diagonal gives each channel an error of its
                own, and any other weight gives one full block. These are the plant's `blocks`, and
                their channels come first in w and z.
            delay: Dead time at the inputs of a sampled loop, in samples, which need not be whole.
                One number, or one for each input.
            dt: The sample time, or 0 for continuous time; by default that of G.

        Returns:
            A `Plant` with the states of G, the delay, Wd, Wi, Wo, W1, W2 and W3, in turn. Those of
            an improper W3 count among G's.

        Example:
            >>> spajax.Plant.mixed_sensitivity((-1, 1, 1), (-0.01, 1, 2, 0.5), 0.1, dt=0.1).C.shape
            (2, 2)
        """
        errors = (input_error, output_error)
        matrices, dt, blocks = weighted_plant(G, W1, W2, W3, Wd, errors, delay, dt)
        return with_fields(plant_of(*matrices), dt=dt, blocks=blocks)


def plant_of(
    A: Any,
    B: Any,
    Bw: Any,
    C: Any,
    D: Any,
    Dzw: Any,
    Cy: Any = None,
    Dyw: Any = None,
    Dyu: Any = None,
    *,
    image: Image | None = None,
) -> Plant:
    """A plant in samples, from matrices that are known to fit."""
    if Cy is not None:
        Dyw = np.zeros((len(Cy), Bw.shape[1])) if Dyw is None else Dyw
        Dyu = np.zeros((len(Cy), B.shape[1])) if Dyu is None else Dyu
    sensors = {"Cy": Cy, "Dyw": Dyw, "Dyu": Dyu}
    marks = {"dt": 1.0, "blocks": (), "_image": image}
    return unchecked(Plant, A=A, B=B, Bw=Bw, C=C, D=D, Dzw=Dzw, **sensors, **marks)


def _root(weights: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Z with ZᵀZ = weights. A shift of a few rounding errors admits semidefinite weights."""
    rounding = 8 * len(weights) * jnp.finfo(weights.dtype).eps
    diagonal = jnp.diag(weights)
    shift = rounding * diagonal + rounding**2 * jnp.max(diagonal)
    root = lapack.cholesky(weights + jnp.diag(shift))
    if is_concrete(root):
        if np.abs(weights - weights.T).max() > rounding**0.5 * np.abs(weights).max():
            raise ValueError("Q or R is not symmetric. Pass (Q + Q.T) / 2 and (R + R.T) / 2.")
        if not np.isfinite(np.asarray(root)).all():
            raise ValueError(
                "Q, R and S make an indefinite or zero cost. "
                "[[Q, S], [S.T, R]] must be positive semidefinite."
            )
    return root
