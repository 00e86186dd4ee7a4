"""Which parameter a table's heading, or a study's key, stands for."""

import difflib
import re
import unicodedata
import warnings

import numpy as np

from prioq_jax.framework import inspection
from prioq_jax.framework.model import Model


def spelling(name: object) -> str:
    """A heading or key without the capitals, spaces and hyphens that people put in it.

    >>> spelling(" Rate High "), spelling("Admit-Below [ -1 ]")
    ('rate_high', 'admit_below[-1]')
    """
    field, bracket, entry = unicodedata.normalize("NFKC", str(name)).strip().lower().partition("[")
    return re.sub(r"[\s-]+", "_", field.strip()) + bracket + "".join(entry.split())


def parameter_named(model: type[Model], heading: object) -> str | None:
    """The parameter, or entry of one, that a table's heading stands for."""
    if heading in inspection.parameters(model):
        return str(heading)
    field, bracket, entry = spelling(heading).partition("[")
    known = {name.lower().replace("_", ""): name for name in inspection.parameters(model)}
    name = known.get(field.replace("_", ""))
    return name and name + bracket + entry


def check_not_mistyped(heading: str, values: np.ndarray, parameters: list[str]) -> None:
    """Taken for a label, a mistyped parameter would silently keep its fixed value."""
    field = spelling(heading).partition("[")[0]
    without_unit = re.sub(r"_*\(.*", "", field)
    if near := difflib.get_close_matches(without_unit, parameters, n=1, cutoff=0.8):
        raise ValueError(
            f"the column {heading!r} is no parameter; did you mean {near[0]!r}? If it is a label, give it another name"
        )
    if (near := difflib.get_close_matches(field, parameters, n=1)) and re.fullmatch(r"[\d.,eE+-]+", str(values[0])):
        warnings.warn(f"the column {heading!r} is taken for a label; did you mean {near[0]!r}?", stacklevel=5)
