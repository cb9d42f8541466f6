"""Read the codes that say why values are missing, so that a written file can keep them."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from sqlsurvey.sources.base import UserMissing
from sqlsurvey.sources.statistical.file import StatisticalFile, Variable
from sqlsurvey.sources.statistical.value_labels import Code

_LETTER = re.compile(r"\.[A-Za-z_]")


def read_codes(
    files: Sequence[StatisticalFile], stored: Mapping[str, Mapping[StatisticalFile, str]]
) -> dict[str, UserMissing]:
    """`files` were opened to keep their codes, and `stored` has each column's name in each."""
    for file in files:
        file.find_special_missing([own[file] for own in stored.values() if file in own])
    variables = {
        name: [file.variables[its] for file, its in own.items()] for name, own in stored.items()
    }
    coded = [
        name
        for name, found in variables.items()
        if any(map(_has_codes, found)) and not any(v.unit for v in found)
    ]
    codes: dict[str, list[Code | None]] = {name: [] for name in coded}
    for file in files if coded else ():
        own = {name: stored[name][file] for name in coded if file in stored[name]}
        for size, values in file.batches(list(own.values())):
            for name in coded:
                its = own.get(name)
                codes[name] += _codes(file.variables[its], values[its]) if its else [None] * size
    return {name: _described(codes[name], variables[name]) for name in coded}


def _has_codes(variable: Variable) -> bool:
    """A letter counts if it has a label, even where no row has it."""
    letters = variable.type != "text" and any(isinstance(code, str) for code in variable.labels)
    return bool(variable.missing or variable.lettered or letters)


def _codes(variable: Variable, values: pa.Array) -> list[Code | None]:
    """The values that are codes, with None in place of the others."""
    if variable.lettered:
        return [v.lower() if v and _LETTER.fullmatch(v) else None for v in values.to_pylist()]
    distinct = values.drop_null().unique().to_pylist()
    codes = {v: v for v in distinct if any(low <= v <= high for low, high in variable.missing)}
    return [codes.get(value) for value in np.asarray(values).tolist()]


def _described(codes: list[Code | None], variables: Sequence[Variable]) -> UserMissing:
    ranges = {variable.missing for variable in variables}
    return UserMissing(
        codes,
        ranges.pop() if len(ranges) == 1 else (),
        {code: label for variable in variables for code, label in variable.labels.items()},
        any(variable.type == "text" and not variable.lettered for variable in variables),
    )
