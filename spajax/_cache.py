"""The cache of compiled programs on disk."""

import os
from pathlib import Path

import jax
import platformdirs

from ._systems.arguments import as_count
from ._tracing import disk
from ._tracing.unstable import reopen_compilation_cache, setting


def cache_on_disk(
    folder: str | os.PathLike[str] | None = None, *, max_bytes: int = 500_000_000
) -> Path:
    """Keeps compiled programs on disk, so that later processes need not compile them again.

    The programs are machine code: use a folder that only you can write to. Unless JAX's own cache
    has a folder already, this also turns that on, for the functions that you pass to `jax.jit`.

    Args:
        folder: By default, `spajax` in the platform's folder for caches.
        max_bytes: The size limit, past which the least recently used programs are removed.

    Returns:
        The folder.

    Example:
        >>> spajax.cache_on_disk("programs").name
        'programs'
    """
    max_bytes = as_count(max_bytes, "max_bytes", 2)
    if not isinstance(folder, str | os.PathLike | None):
        raise TypeError(f"folder is {folder!r}. Pass a path, or None for the platform's own.")
    folder = platformdirs.user_cache_dir("spajax") if folder is None else folder
    path = Path(folder).expanduser().absolute()
    try:
        path.mkdir(0o700, parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError(0, "Permission denied")
    except OSError as error:
        raise ValueError(
            f"folder {path} cannot hold the cache ({error.strerror}). Pass another."
        ) from None
    ours = disk.Store(path, max_bytes // 2)
    if setting("jax_compilation_cache_dir") in (None, disk.jax_folder()):
        jax.config.update("jax_compilation_cache_dir", str(path / "jax"))
        jax.config.update("jax_compilation_cache_max_size", max_bytes // 2)
        reopen_compilation_cache()
    disk.use(ours)
    return path
