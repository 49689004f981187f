"""Checks a node's response as it is stored, against the network itself.

Rounded responses solve (zI − A)Φx − BΦu = I + Δ, and their controller achieves Φ(I + Δ)⁻¹. Price
each state by the cost of a disturbance there. If every column of Δ is worth at most a share γ < 1
of its own state, the loop is stable, and each cost is right to about γ.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.safe import or_one, safe_sqrt
from .._linalg.stein import decay_steps, square_until_decayed
from .._linalg.tolerances import agreement, half_precision
from .._systems.statespace import StateSpace
from .filters import Filter
from .local import LocalProblem


def is_verified(
    problem: LocalProblem, basis: StateSpace | None, own: tuple[Filter, Float[Array, " rows"]]
) -> Bool[Array, ""]:
    """`own` has the squared cost that is claimed for a disturbance at each row of the problem."""
    (response, claimed), (n, m) = own, problem.disturbances.shape
    # Rounding decides a cost that is zero, so no price is below this.
    floor = half_precision() * or_one(jnp.pad(problem.weights[:n], (0, len(claimed) - n)))
    prices = jnp.sqrt(jnp.abs(claimed) + floor)
    columns = jnp.diag(problem.disturbances) / prices[:m]
    taps, H, F, G = response.scaled(jnp.ones(len(problem.weights)), columns).completed(basis)
    assert F is not None and G is not None
    if basis is None:
        gramian, samples = square_until_decayed((F,), G @ G.T, lambda X, a: X + a @ X @ a.T)
    else:
        gramian, samples = None, decay_steps(basis.A)

    def energies(first: Array, readout: Array) -> Array:
        later = readout if gramian is None else readout @ gramian
        return jnp.sum(first**2, axis=(0, 2)) + jnp.sum(later * readout, axis=1)

    def with_boundary(variables: Array) -> Array:
        return jnp.zeros((len(claimed), variables.shape[1])).at[:n].set(variables[:n])

    arriving = with_boundary(problem.disturbances * columns[None, :])
    arriving = jnp.concatenate([arriving[None], jnp.einsum("rv,kvm->krm", problem.update, taps)])
    misses = arriving - jax.vmap(with_boundary)(jnp.concatenate([taps, (H @ G)[None]]))
    leaks = energies(misses, problem.update @ H - with_boundary(H @ F))
    # The root of the length turns an energy into a bound on the sum of magnitudes.
    share = prices @ safe_sqrt(leaks * (len(misses) + samples))
    error = problem.weights @ energies(taps, H) - claimed[:m] @ columns**2
    return jnp.isfinite(samples) & (share <= agreement()) & (jnp.abs(error) <= agreement())
