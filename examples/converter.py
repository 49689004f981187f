"""The paper's power converter, designed with a mixed H2/H∞ cost."""

from pathlib import Path

import jax
import numpy as np

import spajax


def converter() -> tuple[spajax.Plant, spajax.StateSpace]:
    """The plant and target of Fisher, Hug and Dörfler, section V, sampled every millisecond.

    w is the grid's frequency and voltage; z is the converter's two powers and 0.01·u.
    """
    A = np.diag([0.988, 0, 0, 0.995, 0.9])
    A[2, 0] = 1
    B = [[0, 0], [0, 0], [0, 0], [0.005, 0], [0, 0.1]]
    Bw = [[-1e-4, 0], [0, 1], [0.0066, 0], [0, 0], [0, 0]]
    C = [[0, 0.829, -0.428, 1.02, 0], [0, 0.428, 0.829, 0, -1.02], [0] * 5, [0] * 5]
    plant = spajax.Plant(A, B, Bw, C, 0.01 * np.eye(4, 2, -2), dt=1e-3)
    target = spajax.StateSpace(0.999 * np.eye(2), np.diag([-5.3e-5, -0.1]), np.eye(4, 2), dt=1e-3)
    return plant, target


def main(folder: Path) -> spajax.Design:
    plant, target = converter()
    poles = spajax.paper_poles(plant, 15, target)
    design = spajax.design(plant, poles, h2=1, hinf=1, target=target)
    print(design)
    design.plot().savefig(folder / "converter.png")
    print(f"Saved {folder / 'converter.png'}")
    return design


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    Path("results").mkdir(exist_ok=True)
    main(Path("results"))
