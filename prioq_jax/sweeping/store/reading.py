"""Open a store, once it is seen to be whole. Zarr itself would quietly fill in for whatever is lost."""

import contextlib
import itertools
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from prioq_jax.sweeping.chunks import STATUS
from prioq_jax.sweeping.dataset import FORMAT_VERSION, portable_names
from prioq_jax.sweeping.plan import TIME
from prioq_jax.sweeping.request import fingerprint
from prioq_jax.sweeping.store.chunk_files import ChunkFiles

if TYPE_CHECKING:
    import xarray

_RECORDED = {"prioq_jax_version", "study", "complete", "variables", "coordinate_order"}


def is_store(path: Path) -> bool:
    return "coordinate_order" in _attributes(path)


def open_store(path: Path) -> "xarray.Dataset":
    """A finished store, whose values are read when they are used."""
    recorded = checked_attributes(path)
    if not (recorded["complete"] and _has_every_chunk(path, recorded["variables"])):
        raise ValueError(f"{path} is unfinished or damaged; run its sweep again to finish it")
    if lost := damaged_coordinates(path, recorded):
        raise ValueError(f"{path} has lost the values of {lost[0]}; run its sweep again to mend it")
    return open_unchecked(path)


def open_unchecked(path: Path) -> "xarray.Dataset":
    import xarray

    dataset = xarray.open_dataset(path, engine="zarr", cache=False, decode_timedelta=False)
    coordinates = dataset.attrs.pop("coordinate_order")
    variables = dataset.attrs.pop("variables")
    return dataset.set_coords(coordinates)[[*coordinates, *variables]]


def checked_attributes(path: Path) -> dict[str, Any]:
    recorded = _attributes(path)
    if (written_by := recorded.get("prioq_jax_version")) and (version := recorded["format_version"]) > FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}, from prioq_jax {written_by}; upgrade to read it")
    if not recorded.keys() >= _RECORDED:
        raise ValueError(f"{path} exists, and is not the store of a sweep; choose another name")
    return recorded


def damaged_coordinates(path: Path, recorded: dict[str, Any]) -> list[str]:
    """Those that cannot be read, or no longer have the values that the study's record describes."""
    import zarr

    study = json.loads(recorded["study"])
    described = study["sweep"] | ({} if study["times"] is None else {TIME: study["times"]})

    def is_sound(name: str, description: Any) -> bool:
        try:
            array = zarr.open_array(path / name, mode="r")
            values = array[...]
        except Exception:  # Each codec has errors of its own.
            return False
        # Dates and switches are stored as other numbers than they are described by.
        is_encoded = "units" in array.attrs or "dtype" in array.attrs
        return is_encoded or fingerprint(values) == description  # type: ignore[arg-type]

    stored_as = portable_names(described)
    # An earlier release kept some names that are now changed.
    names = {name: name if name in recorded["coordinate_order"] else stored_as[name] for name in described}
    return [stored for name, stored in names.items() if not is_sound(stored, described[name])]


def metadata(folder: Path) -> dict[str, Any]:
    """That of a group or an array; empty if it is lost or damaged."""
    with contextlib.suppress(FileNotFoundError, NotADirectoryError, ValueError):
        if isinstance(found := json.loads((folder / "zarr.json").read_text(encoding="utf-8")), dict):
            return found
    return {}


def chunk_shape(folder: Path) -> tuple[int, ...] | None:
    array = metadata(folder)
    return tuple(array["chunk_grid"]["configuration"]["chunk_shape"]) if "chunk_grid" in array else None


def _attributes(path: Path) -> dict[str, Any]:
    return metadata(path).get("attributes") or {}


def _has_every_chunk(path: Path, variables: list[str]) -> bool:
    shapes = {name: shape for name in variables if (shape := chunk_shape(path / name)) is not None}
    if len(shapes) < len(variables):
        return False
    counts = (-(-size // extent) for size, extent in zip(metadata(path / STATUS)["shape"], shapes[STATUS], strict=True))
    return all(map(ChunkFiles(path, shapes).is_whole, itertools.product(*map(range, counts))))
