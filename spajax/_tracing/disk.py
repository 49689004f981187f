"""Keeps compiled programs between processes.

JAX's own cache is keyed by the traced program, so it saves only the compilation. This one is keyed
by the function and its shapes, and saves the tracing too.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax

from .unstable import deserialized, serialized

_SUFFIX = ".program"


class Store(NamedTuple):
    folder: Path
    max_bytes: int


_store: Store | None = None


def use(store: Store | None) -> None:
    global _store
    _store = store


def jax_folder() -> str | None:
    """Where this store has JAX keep its own cache."""
    return None if _store is None else str(_store.folder / "jax")


def load(path: Path) -> tuple[Any, Any] | None:
    """The program and the notes stored with it, or None if it is absent or does not load."""
    try:
        digest, _, content = path.read_bytes().partition(b"\n")
        if digest != _digest(content).encode():
            return None
        parts, notes = pickle.loads(content)
        run = deserialized(parts)
    except Exception:
        # Unpickling and loading can raise anything, and compiling again always mends it.
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return run, notes


def store(path: Path, run: Any, notes: Any) -> None:
    """A full disk, or a device that cannot save its programs, costs only time."""
    with contextlib.suppress(OSError, ValueError, pickle.PickleError, RuntimeError):
        _write(path, pickle.dumps((serialized(run), notes)))


def _write(path: Path, content: bytes) -> None:
    """Other processes see the whole file or none. The least recently used ones make room."""
    assert _store is not None
    handle, draft = tempfile.mkstemp(_SUFFIX, dir=path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(_digest(content).encode() + b"\n" + content)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)
    files = {file: file.stat() for file in path.parent.glob("*" + _SUFFIX)}
    total = 0
    for file in sorted(files, key=lambda file: -files[file].st_mtime_ns):
        total += files[file].st_size
        if total > _store.max_bytes:
            file.unlink(missing_ok=True)


def file_for(name: str) -> Path | None:
    """None if a function is among the arguments, as in an optimizer: its name is not its code."""
    if _store is None or jax.process_count() > 1 or re.search(r"<function| at 0x", name):
        return None
    flags = os.environ.get("XLA_FLAGS", "")
    return _store.folder / (_digest(f"{_environment()} {flags} {name}".encode()) + _SUFFIX)


@functools.cache
def _environment() -> str:
    """All else that shapes a program: this package's code, the libraries and the hardware."""
    package = Path(__file__).parent.parent
    code = b"".join(path.read_bytes() for path in sorted(package.rglob("*.py")))
    libraries = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "equinox", "optax")]
    device, features = jax.devices()[0], []
    with contextlib.suppress(OSError):
        text = Path("/proc/cpuinfo").read_text()
        features = re.findall(r"^(?:flags|Features)\s*:.*", text, re.MULTILINE)[:1]
    hardware = (device.client.platform_version, device.device_kind, features or platform.node())
    return f"{_digest(code)} {libraries} {platform.python_version()} {hardware}"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
