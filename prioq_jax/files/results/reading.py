"""Read back what a sweep wrote, in any of its formats."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from prioq_jax.framework import inspection
from prioq_jax.models import MODELS, model_class
from prioq_jax.sweeping.chunks import STATUS
from prioq_jax.sweeping.grid import POINT
from prioq_jax.sweeping.plan import TIME
from prioq_jax.sweeping.store import open_store

if TYPE_CHECKING:
    import pandas
    import xarray


def read_result(path: Path) -> "xarray.Dataset":
    import xarray

    path.stat()  # A missing file is reported as such.
    if path.is_dir():
        return open_store(path)
    try:
        dataset = _read_csv(path) if path.suffix.lower() == ".csv" else xarray.load_dataset(path, engine="h5netcdf")
        dataset[STATUS]
    except (OSError, ValueError, KeyError):
        raise ValueError(f"{path} is not a result as `prioq sweep --out` writes them: .csv, .nc or .zarr") from None
    return dataset


def _read_csv(path: Path) -> "xarray.Dataset":
    """Fold the rows back into a grid. The coordinates are the first columns, up to the last that is a parameter."""
    import pandas
    import xarray

    table = pandas.read_csv(path, dtype=object, keep_default_na=False).apply(_typed)
    known = {POINT, TIME, *(name for model in MODELS for name in inspection.parameters(model_class(model)))}
    count = max((k + 1 for k, name in enumerate(table) if name.partition("[")[0] in known), default=0)
    coordinates = list(table.columns[:count])
    of_point = [c for c in coordinates if POINT in table and table.groupby(POINT)[c].nunique().max() <= 1]
    dimensions = [name for name in coordinates if name == POINT or name not in of_point]
    shape = [table[name].nunique(dropna=False) for name in dimensions]
    dataset = xarray.Dataset(
        {name: (dimensions, table[name].to_numpy().reshape(shape)) for name in table.columns[count:]}
    )
    for name in coordinates:
        along = POINT if name in of_point else name
        dataset.coords[name] = along, table.drop_duplicates(along)[name].to_numpy()
    if TIME in dimensions:
        for name in [name for name in dataset.data_vars if "transient_" not in str(name)]:
            dataset[name] = dataset[name].isel({TIME: 0}, drop=True)
    return dataset


def _typed(cells: "pandas.Series") -> np.ndarray:
    """Through Python's own parsers, since not every release of pandas keeps the last digit."""
    for kind in (np.int64, np.float64):
        with contextlib.suppress(ValueError, OverflowError):
            return cells.to_numpy().astype(kind)
    return cells.to_numpy()
