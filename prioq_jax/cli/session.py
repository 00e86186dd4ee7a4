"""What holds for every command: the compilation cache, arguments, and how mistakes and warnings are shown."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn


def enable_compilation_cache(wanted: bool) -> None:
    """Set through the environment, which JAX reads when it is imported. The user's own settings come first."""
    if not wanted:
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
        return
    with contextlib.suppress(OSError, RuntimeError):  # Without a home that can be written to, there is no cache.
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            folder = _user_cache() / "prioq_jax"
            # What is in the cache gets run, so nobody else may write to it.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")


@contextlib.contextmanager
def reporting_mistakes() -> Iterator[None]:
    """One line for a mistake or a warning, with no traceback."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        # A damaged entry is compiled again, which is all the remedy it needs.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        try:
            yield
        except OSError as error:
            fail(f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error))
        except (ValueError, RuntimeError) as error:
            fail(str(error))
        except MemoryError:
            fail("out of memory; use smaller sizes or fewer points, or write to a .zarr store")


def assignments(words: list[str]) -> dict[str, str]:
    """The words `name=value` as a dict."""
    found: dict[str, str] = {}
    for word in words:
        name, equals, value = (part.strip() for part in word.partition("="))
        if not (name and equals and value):
            fail(f"expected NAME=VALUE, with no spaces around the =; got {word!r}")
        if name in found:
            fail(f"{name} is given twice")
        found[name] = value
    return found


def fail(message: str, status: int = 1) -> NoReturn:
    print(f"prioq: error: {message}", file=sys.stderr)
    raise SystemExit(status)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"prioq: warning: {message}", file=sys.stderr)


def _user_cache() -> Path:
    if chosen := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
