"""Seeded problems, and oracles that share no code with spajax.

Most tests use one size, so that they share compiled programs.
"""

import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import control
import jax
import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse
from compilation import FOR_SUBPROCESSES

import spajax
from experiments import peers
from experiments.fir import impulse_response as impulse
from spajax._tracing.programs import compiled

ROOT = Path(__file__).parent.parent
POLES = np.array([0.5 + 0.4j, 0.5 - 0.4j, 0.7, -0.2])


def random_matrices(seed, radius=0.8, n=3, p=2, q=3, m=5):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    shapes = {"B": (n, p), "Bw": (n, q), "C": (m, n), "D": (m, p), "Dzw": (m, q)}
    matrices = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    return matrices | {"A": A, "Dzw": 0.3 * matrices["Dzw"]}


def random_plant(seed, radius=0.8, **changes):
    return spajax.Plant(**random_matrices(seed, radius) | changes)


def sensed_plant(seed, radius=1.2, **changes):
    rng = np.random.default_rng(seed + 1000)
    sensors = {"Cy": rng.normal(size=(2, 3)), "Dyw": 0.5 * rng.normal(size=(2, 3))}
    return random_plant(seed, radius, **sensors | {"Dyu": 0.1 * rng.normal(size=(2, 2))} | changes)


def random_target(seed):
    rng = np.random.default_rng(seed + 2000)
    shapes = ((2, 3), (5, 2), (5, 3))
    return spajax.StateSpace([[0.6, 0.3], [-0.3, 0.6]], *(rng.normal(size=s) for s in shapes))


def nudged(tree, s, seed=0):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: leaf + 0.1 * s * rng.normal(size=leaf.shape), tree)


def assert_fit_for_a_gpu(traced):
    """No callback, no product in TF32, and no Q that is formed one member at a time."""
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert all("HIGHEST" in line for line in products)
    assert "callback" not in text and "orgqr" not in text


def assert_compiles_nothing(run, caplog):
    """A new function of the library's kind shows that the log would have told."""
    with jax.log_compiles():
        run()
        assert "Compiling" not in caplog.text
        compiled(lambda x: x + 1)(np.zeros(2))
        assert "Compiling" in caplog.text


def measured(design, h2=1, hinf=0):
    return peers.cost(peers.closed(design.plant, design.controller, design.target), h2, hinf)


def at(system, z):
    A, B, C, D = peers.arrays(system)
    return C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D


def as_control(system):
    return control.ss(*peers.arrays(system), 1)


def class_optimum(plant, poles, target=None, steps=400):
    """The least H2 cost over the paper's class, by least squares on impulse responses."""
    A, B, Bw, C, D, Dzw = peers.arrays(plant, "A B Bw C D Dzw")
    F, g, _, _ = peers.all_pass(poles)
    Aq, Cq = np.kron(F.T, np.eye(B.shape[1])), np.kron(g.T, np.eye(B.shape[1]))
    # The unstable modes are cancelled if they are the response of a system with Φu's poles alone.
    T, Z, k = scipy.linalg.schur(A.T, sort=lambda x, y: np.hypot(x, y) > 1 - 1e-4)
    rows, n = Z[:, :k].T, len(A)
    X = np.zeros((0, len(Aq)))
    if k:
        X = scipy.linalg.solve_sylvester(T[:k, :k].T, -Aq, -rows @ B @ Cq)
    particular, free = (
        np.linalg.pinv(X) @ rows @ Bw,
        scipy.linalg.null_space(X) if k else np.eye(len(Aq)),
    )

    def simulate(x, state):
        outputs = []
        for _ in range(steps):
            outputs.append(C @ x + D @ Cq @ state)
            x, state = A @ x + B @ Cq @ state, Aq @ state
            x = x - rows.T @ (rows @ x - X @ state)
        return np.vstack(outputs)

    fixed = simulate(Bw, particular)
    if target is not None:
        fixed, Dzw = fixed - np.vstack(impulse(target, steps + 1)[1:]), Dzw - np.asarray(target.D)
    effect = simulate(np.zeros((n, free.shape[1])), free)
    seen = np.linalg.pinv(Bw, rcond=1e-10) @ Bw
    best = fixed - effect @ np.linalg.lstsq(effect, fixed @ seen, rcond=1e-11)[0]
    return np.hypot(np.linalg.norm(best), np.linalg.norm(Dzw))


def run_python(*arguments, timeout=300, as_a_user=False, **environment):
    """A user has neither the tests' compiler flags nor their cache."""
    return subprocess.run(
        [sys.executable, *arguments],
        capture_output=True,
        text=True,
        timeout=timeout,
        cwd=ROOT,
        env=os.environ | ({} if as_a_user else FOR_SUBPROCESSES) | environment,
    )


def run_on_two_hosts(*arguments, **options):
    """Two processes on loopback. Each also gets an address, their number and its rank."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    options["JAX_NUM_CPU_DEVICES"] = "1"
    with ThreadPoolExecutor(2) as pool:
        return list(
            pool.map(lambda rank: run_python(*arguments, address, "2", rank, **options), "01")
        )


def write(path, content):
    if isinstance(content, bytes):
        path.write_bytes(content)
    elif scipy.sparse.issparse(content):
        scipy.sparse.save_npz(path, content)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, content, do_compression=True)
    else:
        np.savez(path, **content)
    return str(path)
