"""A Zarr store that is filled chunk by chunk, and resumed after any interruption.

Zarr writes the metadata. The chunks are uncompressed, so each is a file of known length that holds the array's bytes.
Threads write those directly, each under a temporary name first, and a chunk is done when all its files are whole.
"""

import contextlib
import itertools
import json
import math
import os
import reprlib
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import prioq_jax
from prioq_jax.sweeping.atomic_writes import PARTIAL, replacing
from prioq_jax.sweeping.chunks import STATUS, Region, Results
from prioq_jax.sweeping.dataset import (
    FORMAT_VERSION,
    NOT_SOLVED_YET,
    STATUS_ATTRIBUTES,
    attributes,
    with_portable_names,
)
from prioq_jax.sweeping.plan import Plan
from prioq_jax.sweeping.resource_limits import require_disk

if TYPE_CHECKING:
    import xarray

_RECORDED = {"prioq_jax_version", "study", "complete", "variables", "coordinate_order"}
_ADVICE = "choose another name, or delete it to start again"


class Store:
    def __init__(self, path: str | os.PathLike[str], plan: Plan) -> None:
        if not isinstance(path, str | os.PathLike) or "://" in str(path):
            raise ValueError(f"store must be a path on this machine, such as 'result.zarr'; got {path!r}")
        self._path = Path(path).expanduser()
        self._plan = plan
        self._names = [*plan.variables, STATUS]  # The status goes last, so a point that has one has its values.
        is_new = not self._path.exists() or (self._path.is_dir() and not any(self._path.iterdir()))
        if is_new:
            require_disk(self._path, plan.grid.count, plan.grid.count * plan.bytes_per_point)
            self._create()
        else:
            self._resume()

    def holds(self, region: Region) -> bool:
        return all(_is_whole(self._file(name, region), name, self._chunk_shape(name)) for name in self._names)

    def write(self, region: Region, results: Results) -> None:
        for name in self._names:
            values = results[name]
            shape = self._chunk_shape(name)
            if values.shape != shape:
                values = np.pad(values, [(0, full - size) for full, size in zip(shape, values.shape, strict=True)])
            file = self._file(name, region)
            with self._explaining_failure():
                file.parent.mkdir(parents=True, exist_ok=True)
                with replacing(file) as temporary:
                    temporary.write_bytes(np.ascontiguousarray(values, _dtype(name)).data)

    def finish(self) -> "xarray.Dataset":
        if not _metadata(self._path)["attributes"]["complete"]:
            with self._explaining_failure():
                self._mark(complete=True)
        return open_store(self._path)

    def _create(self) -> None:
        import xarray
        import zarr

        plan = self._plan
        frame = with_portable_names(xarray.Dataset(coords=plan.coordinates, attrs=attributes(plan)))
        # Zarr keeps no order among arrays.
        frame.attrs |= {"complete": 0, "variables": self._names, "coordinate_order": list(frame.coords)}
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._explaining_failure(), replacing(self._path.resolve()) as folder:
            frame.to_zarr(folder, zarr_format=3, consolidated=False)
            for name in self._names:
                zarr.create_array(
                    folder / name,
                    shape=tuple(plan.sizes_of(name).values()),
                    chunks=self._chunk_shape(name),
                    dtype=_dtype(name),
                    compressors=None,
                    fill_value=NOT_SOLVED_YET if name == STATUS else np.nan,
                    dimension_names=list(plan.sizes_of(name)),
                    attributes=dict(STATUS_ATTRIBUTES) if name == STATUS else None,  # type: ignore[arg-type]
                )

    def _resume(self) -> None:
        plan = self._plan
        recorded = _checked_attributes(self._path)
        if difference := _difference(json.loads(recorded["study"]), json.loads(json.dumps(plan.record()))):
            raise ValueError(f"{self._path} holds a different study ({difference}); {_ADVICE}")
        plan.extents = tuple(_metadata(self._path / STATUS)["chunk_grid"]["configuration"]["chunk_shape"])
        planned = self._names
        self._names = recorded["variables"]
        done = [region for region in plan.regions() if self.holds(region)]
        missing = plan.grid.count - sum(map(count_points, done))
        is_our_model = plan.grid.template.cls.__module__.startswith("prioq_jax.")
        # The record cannot show that a user's class, or the library, still has the same rules.
        in_doubt = not is_our_model or (missing and recorded["prioq_jax_version"] != prioq_jax.__version__)
        if in_doubt and (set(planned) != set(self._names) or (done and not self._gives_again(done[len(done) // 2]))):
            raise ValueError(f"{self._path} holds a different study (the model now gives other results); {_ADVICE}")
        if missing:
            for leftover in self._path.rglob(f"*{PARTIAL}"):
                shutil.rmtree(leftover, ignore_errors=True) if leftover.is_dir() else leftover.unlink(missing_ok=True)
            require_disk(self._path, missing, missing * plan.bytes_per_point)
            self._mark(complete=False)

    def _gives_again(self, region: Region) -> bool:
        for name, values in self._plan.chunk(region).solve().items():
            stored = np.fromfile(self._file(name, region), _dtype(name)).reshape(self._chunk_shape(name))
            if not np.allclose(stored[tuple(map(slice, values.shape))], values, rtol=1e-9, atol=0, equal_nan=True):
                return False
        return True

    def _mark(self, *, complete: bool) -> None:
        """One atomic write. Only a complete store has the consolidated metadata that xarray looks for."""
        metadata = _metadata(self._path)
        metadata["attributes"]["complete"] = int(complete)
        arrays = {file.parent.name: _metadata(file.parent) for file in sorted(self._path.glob("*/zarr.json"))}
        consolidated = {"kind": "inline", "must_understand": False, "metadata": arrays}
        metadata["consolidated_metadata"] = consolidated if complete else None
        with replacing(self._path / "zarr.json") as temporary:
            temporary.write_text(json.dumps(metadata, indent=1))

    def _chunk_shape(self, name: str) -> tuple[int, ...]:
        return self._plan.extents + self._plan.variables.get(name, ())

    def _file(self, name: str, region: Region) -> Path:
        place = [span.start // extent for span, extent in zip(region, self._plan.extents, strict=True)]
        return self._path.joinpath(name, "c", *map(str, place), *("0" for _ in self._plan.variables.get(name, ())))

    @contextlib.contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            advice = "what is finished is kept, so mend that and run the sweep again"
            raise OSError(error.errno, f"cannot write to {self._path}: {error.strerror or error}; {advice}") from error


def open_store(path: Path) -> "xarray.Dataset":
    """A finished store, whose values are read when they are used."""
    import xarray

    recorded = _checked_attributes(path)
    # Zarr would quietly fill in for files that a copy has lost.
    if not (recorded["complete"] and all(_has_every_chunk(path / name) for name in recorded["variables"])):
        raise ValueError(f"{path} is unfinished; run its sweep again to finish it")
    dataset = xarray.open_dataset(path, engine="zarr", cache=False, decode_timedelta=False)
    order = [*dataset.attrs.pop("coordinate_order"), *dataset.attrs.pop("variables")]
    return dataset[order]


def count_points(region: Region) -> int:
    return math.prod(span.stop - span.start for span in region)


def _has_every_chunk(folder: Path) -> bool:
    metadata = _metadata(folder)
    extents = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    places = itertools.product(*(range(-(-size // n)) for size, n in zip(metadata["shape"], extents, strict=True)))
    return all(_is_whole(folder.joinpath("c", *map(str, place)), folder.name, extents) for place in places)


def _is_whole(file: Path, name: str, shape: Sequence[int]) -> bool:
    return file.is_file() and file.stat().st_size == math.prod(shape) * _dtype(name).itemsize


def _dtype(name: str) -> np.dtype:
    return np.dtype("i1" if name == STATUS else "<f8")


def _metadata(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "zarr.json").read_text(encoding="utf-8"))


def _checked_attributes(path: Path) -> dict[str, Any]:
    recorded: dict[str, Any] = {}
    with contextlib.suppress(FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        recorded = _metadata(path)["attributes"]
    if (written_by := recorded.get("prioq_jax_version")) and (version := recorded["format_version"]) > FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}, from prioq_jax {written_by}; upgrade to read it")
    if not recorded.keys() >= _RECORDED:
        raise ValueError(f"{path} exists, and is not the store of a sweep; choose another name")
    return recorded


def _difference(stored: Any, asked: Any, key: str = "") -> str | None:
    if stored == asked:
        return None
    if isinstance(stored, dict) and isinstance(asked, dict) and "sha256" not in stored:
        name = next(name for name in (*stored, *asked) if stored.get(name, ...) != asked.get(name, ...))
        return _difference(stored.get(name), asked.get(name), f"{key}.{name}" if key else name) or f"{name} differs"
    if "sha256" in str(stored) + str(asked):
        return f"{key} has other values there"
    there, here = ("not given" if value is None else reprlib.repr(value) for value in (stored, asked))
    return f"{key} is {there} there, and {here} here"
