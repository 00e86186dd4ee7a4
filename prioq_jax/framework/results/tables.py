"""Results print as a small table, in a terminal and in a notebook."""

import html
from collections.abc import Sequence

import numpy as np

from prioq_jax.framework.parameters.arrays import Values, is_traced
from prioq_jax.framework.results.status import describe_failures


class Tabular:
    """A result that shows itself as a title, rows of cells under a header row, and a note on failed points."""

    status: Values

    @property
    def ok(self) -> Values:
        """Whether each point was solved."""
        return self.status == 0

    def _title(self) -> str:
        return type(self).__name__

    def _rows(self) -> Sequence[Sequence[str]]:
        raise NotImplementedError

    def _caption(self) -> tuple[str, str]:
        shape = np.shape(self.status)
        batch = f", batch {shape}: least … greatest" if shape else ""
        return self._title() + batch, describe_failures(self.status)

    def _holds_numbers(self) -> bool:
        # JAX also builds results of tracers, shapes and placeholders.
        return not is_traced(self) and np.asarray(self.status).dtype.kind in "iu"

    def __repr__(self) -> str:
        if not self._holds_numbers():
            return f"{type(self).__name__}(abstract)"
        (title, note), rows = self._caption(), self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for name, *cells in rows]
        return "\n".join(line.rstrip() for line in [title, *lines, note] if line.strip())

    def _repr_html_(self) -> str | None:
        if not self._holds_numbers():
            return None
        (title, note), rows = self._caption(), self._rows()
        body = "".join(_html_row(row, "td" if number else "th") for number, row in enumerate(rows))
        footer = f"<p>{html.escape(note)}</p>" if note else ""
        return f"<table><caption>{html.escape(title)}</caption>{body}</table>{footer}"


def cell(values: Values) -> str:
    """One number, or the range of a batch's solved points."""
    numbers = np.asarray(values, float).ravel()
    known = numbers[~np.isnan(numbers)]
    if not known.size:
        return "nan" if numbers.size else "-"
    least, greatest = f"{known.min():.6g}", f"{known.max():.6g}"
    return least if least == greatest else f"{least} … {greatest}"


def _html_row(cells: Sequence[str], tag: str) -> str:
    name, *rest = map(html.escape, cells)
    return f"<tr><th>{name}</th>" + "".join(f"<{tag}>{text}</{tag}>" for text in rest) + "</tr>"
