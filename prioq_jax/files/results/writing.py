"""Write a result as CSV or netCDF."""

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from prioq_jax.sweeping.atomic_writes import replacing
from prioq_jax.sweeping.chunks import STATUS
from prioq_jax.sweeping.dataset import slabs, with_portable_names
from prioq_jax.sweeping.plan import TIME, Plan
from prioq_jax.sweeping.resource_limits import require_disk

if TYPE_CHECKING:
    import xarray

_BYTES_PER_CELL = 21
_CELLS_AT_ONCE = 2**18
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[+-]\d+([.,]\d+)?")


def require_room(plan: Plan, path: Path) -> None:
    rows = plan.grid.count * (1 if plan.request.times is None else len(plan.request.times))
    as_text = rows * (len(plan.variables) + len(plan.coordinates)) * _BYTES_PER_CELL
    require_disk(path, plan.grid.count, as_text if _is_csv(path) else plan.grid.count * plan.bytes_per_point)


def write_file(dataset: "xarray.Dataset", path: Path) -> None:
    with replacing(path.resolve()) as temporary:
        if _is_csv(path):
            _write_csv(dataset, temporary)
        else:
            with_portable_names(dataset).to_netcdf(temporary, engine="h5netcdf")


def _is_csv(path: Path) -> bool:
    return path.suffix.lower() == ".csv"


def _write_csv(dataset: "xarray.Dataset", path: Path) -> None:
    """A row for each point and time. Numbers have the fewest digits that read back as the same float."""
    order = [*dataset[STATUS].dims, *([TIME] if TIME in dataset.dims and TIME not in dataset[STATUS].dims else [])]
    sizes = {name: dataset.sizes[name] for name in order}
    coordinates = sorted(dataset.coords, key=lambda name: order.index(dataset[name].dims[0]))
    names = [*coordinates, *dataset.data_vars]
    texts = [
        *map(str, names),
        *(text for name in coordinates if dataset[name].dtype == object for text in dataset[name].values),
    ]
    # Without a byte-order mark, spreadsheets take the file for a local code page.
    with path.open("w", encoding="utf-8" if all(map(str.isascii, texts)) else "utf-8-sig", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(_inert(str(name)) for name in names)
        for slab in slabs(sizes, max(_CELLS_AT_ONCE // len(names), 1)):
            part = dataset.isel(slab)
            columns = [_column(part[name].variable, {dim: part.sizes[dim] for dim in order}) for name in names]
            file.write("\n".join(map(",".join, zip(*columns, strict=True))) + "\n")


def _column(variable: "xarray.Variable", sizes: dict[Any, int]) -> list[str]:
    cells = list(_cells(variable.to_numpy().ravel()))
    if len(cells) == math.prod(sizes.values()):
        return cells
    spread = [size if dim in variable.dims else 1 for dim, size in sizes.items()]
    return np.broadcast_to(np.array(cells, object).reshape(spread), tuple(sizes.values())).ravel().tolist()


def _cells(values: np.ndarray) -> Iterator[str]:
    if values.dtype.kind in "biuf":
        return map(repr, values.tolist())
    return ('"' + _inert(str(text)).replace('"', '""') + '"' for text in values)


def _inert(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{text}" if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text
