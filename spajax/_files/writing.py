"""Writing a file whole or not at all."""

import contextlib
import functools
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from .._interrupts import before_ending

_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


def check_writable(path: str | os.PathLike[str]) -> Path:
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"{path}: the folder {path.parent} does not exist. Create it first."
        )
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"{path}: the folder {path.parent} is read-only. Choose another.")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file. Give the name of one.")
    # Root has access to every file, so the mode is asked too.
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & _WRITE_BITS):
        raise PermissionError(f"{path} is read-only. Make it writable, or give another name.")
    return path


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A failure while writing leaves any earlier file as it was. Its mode is kept."""
    path = Path(os.path.realpath(check_writable(path)))
    draft = path.with_name(f".spajax-{secrets.token_hex(6)}")
    discard = functools.partial(draft.unlink, missing_ok=True)
    with before_ending(discard):
        try:
            with open(draft, "xb") as file:
                # Before any content, which may be private. Some file systems have no modes.
                with contextlib.suppress(OSError):
                    shutil.copymode(path, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, path)
        finally:
            discard()
