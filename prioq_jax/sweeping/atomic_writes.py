"""Write a file or a folder so that it is either whole or not there."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

PARTIAL = ".partial"


@contextlib.contextmanager
def replacing(path: Path, *, durably: bool = False) -> Iterator[Path]:
    """A temporary name for a file or folder, which takes the place of `path` if the block succeeds.

    Written `durably`, it is on the disk before it gets its name, so that a power cut cannot leave it hollow.
    """
    temporary = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}{PARTIAL}")
    try:
        yield temporary
        if durably:
            for written in (*temporary.rglob("*"), temporary) if temporary.is_dir() else (temporary,):
                _sync(written)
        temporary.replace(path)
    except BaseException:
        remove(temporary)
        raise
    if durably:
        _sync(path.parent)


def remove(path: Path) -> None:
    """A file or a folder, if it is there."""
    if path.is_dir():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    if not path.is_dir():
        with path.open("r+b") as file:
            os.fsync(file.fileno())
        return
    with contextlib.suppress(OSError):  # Not every system can sync a folder.
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
