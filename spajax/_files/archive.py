"""Designs in .npz files. docs/files.md describes the format."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from .._design.arguments import warn_of_float32
from .._design.result import Design, as_design
from .._networks.result import LocalDesign
from .._tracing.settings import entry_point
from .._version import __version__
from .design_arrays import arrays_of_design, design_of
from .local_arrays import arrays_of_local_design, local_design_of
from .npz import read_npz
from .term_arrays import version_for
from .writing import replacing

FORMAT, VERSION = "spajax.design", 5
# Above the largest design that the size limits allow.
_MAX_BYTES = 16 * 2**30


@entry_point
def save(design: Design | LocalDesign, path: str | os.PathLike[str]) -> None:
    """Writes one design to `path`, as plain arrays that NumPy alone can read.

    Args:
        design: One `Design` or `LocalDesign`, which may have failed.
        path: An .npz file. One that exists is replaced only once the new one is whole.

    Example:
        >>> design = spajax.design(spajax.Plant(0.5, 1), [0.1, 0.2])
        >>> spajax.save(design, "design.npz")
        >>> np.load("design.npz")["controller_A"].shape
        (2, 2)
    """
    if isinstance(design, str | os.PathLike):
        raise TypeError("design is a path. The order is spajax.save(design, path).")
    # Each kind has the oldest version that holds it, so that older releases read what they can.
    if isinstance(design, LocalDesign):
        arrays = {"version": 2, "kind": "local"} | arrays_of_local_design(design)
    else:
        design = as_design(design, usable=False)
        version = max(version_for(design._terms), 1 if design._dt else 4)
        arrays = {"version": version, "kind": "design" if version > 1 else None}
        arrays |= arrays_of_design(design)
    arrays = {"format": FORMAT, "written_by": __version__} | arrays
    present: dict[str, Any] = {k: np.asarray(v) for k, v in arrays.items() if v is not None}
    with replacing(path) as file:
        np.savez_compressed(file, **present)


@entry_point
def load(path: str | os.PathLike[str]) -> Design | LocalDesign:
    """Reads a design that `save` wrote, in this or any earlier release.

    Args:
        path: The file.

    Returns:
        The `Design` or `LocalDesign`.

    Example:
        >>> spajax.save(spajax.design(spajax.Plant(0.5, 1), [0.1, 0.2]), "design.npz")
        >>> spajax.load("design.npz").controller.order
        2
    """
    path = Path(path)
    header = read_npz(path, 2**20, lambda name: name in ("format", "version"))
    if str(header.get("format")) != FORMAT:
        raise ValueError(f"{path} is not a spajax design. Pass a file that spajax.save wrote.")
    try:
        version = int(np.asarray(header["version"]).item())
    except (KeyError, TypeError, ValueError):
        version = 0
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release's {VERSION}. "
            "Upgrade spajax."
        )
    arrays = read_npz(path, _MAX_BYTES)
    warn_of_float32()
    try:
        if version < 1:
            raise KeyError("version")
        is_local = version > 1 and str(arrays["kind"]) == "local"
        return local_design_of(arrays) if is_local else design_of(arrays)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).split("\n")[0]
        raise ValueError(f"{path} is damaged or was edited ({cause}). Save it again.") from None
