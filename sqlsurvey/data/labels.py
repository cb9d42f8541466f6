"""Apply `Source(labels=...)`: show a column's codes by their value labels."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from sqlsurvey.basics.matching import python_values, spelling
from sqlsurvey.data.missing import comparable, computed, position_sql, stored, text_sql
from sqlsurvey.data.relation import (
    Relation,
    ScannedTable,
    UnclearColumn,
    Wrapper,
    by_column,
    unused_name,
)
from sqlsurvey.data.stacking import StackedFiles
from sqlsurvey.engines.base import Kind, Session
from sqlsurvey.errors import QueryError, argument, counted, listing

ValueLabels = Mapping[Any, str]
"""A column's value labels, by code."""


class WithLabels(Wrapper):
    """Shows a relation's codes by their value labels. A code with no label shows as itself."""

    def __init__(
        self, relation: Relation, labels: Mapping[str, ValueLabels] | StackedFiles
    ) -> None:
        """`labels` is the user's dict by column, or the files whose own labels are to be shown."""
        self._files = labels if isinstance(labels, StackedFiles) else None
        given = labels if isinstance(labels, Mapping) else {}
        self._given = by_column("labels", given, relation.columns, relation.name)
        count = counted(len(self._declared()), "column")
        super().__init__(relation, f"value labels for {count}, shown")

    def _declared(self) -> Mapping[str, Sequence[ValueLabels]]:
        given = {name: [codebook] for name, codebook in self._given.items() if codebook}
        return self._files.value_labels() if self._files else given

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> ScannedTable:
        scan, declared = self._relation.scan(session, columns, keys), self._declared()
        if not (names := [c for c in columns if c in declared and (keys is None or c in keys)]):
            return scan
        kinds = session.schema("data/rows", table=scan.table, columns=names)
        # A file declares labels for codes that it does not use, or that have been made missing.
        present = self._files and session.fetch("data/values", table=scan.table, columns=names)
        labels, codebooks, expressions = dict(scan.labels), dict(scan.codebooks), {}
        taken = [name for name in columns if " as labelled" in name.lower()]
        for name, kind in kinds.items():
            shown = codebook = {c: s.strip() for one in declared[name] for c, s in one.items()}
            if present:
                shown = _in_use(name, python_values(present[name][0].values), declared[name])
            if any(shown.values()):
                own = (
                    stored(session, labels[name])
                    if name in labels
                    else text_sql(session, stored(session, name), kind)
                )
                labels[name] = unused_name(f"{name} as labelled", taken)
                label = label_sql(session, name, stored(session, name), kind, shown)
                expressions[labels[name]] = session.macros.by_code_point(
                    f"coalesce({label}, {own})"
                )
                codebooks[name] = codebook
        scan = computed(session, scan, columns, expressions)
        return replace(scan, labels=labels, codebooks=codebooks)

    @property
    def documentation(self) -> Mapping[str, tuple[str, Mapping[float | str, str]]]:
        own = self._relation.documentation
        titles = {name: title for name, (title, _) in own.items()}
        return {**own, **{n: (titles.get(n, ""), codes) for n, codes in self._given.items()}}


def label_sql(session: Session, name: str, value: str, kind: Kind, codebook: ValueLabels) -> str:
    """SQL for the label of `value`, or NULL if it has none. Shared labels get their codes added."""
    macros = session.macros
    labels = {spelling(code): label.strip() for code, label in codebook.items()}
    texts = {code: label or code for code, label in labels.items()}
    # This repeats only if appending a code collides with a label that is already like `Other (7)`.
    while len(uses := Counter(texts.values())) < len(texts):
        texts |= {c: f"{text} ({c})" for c, text in texts.items() if uses[text] > 1 and labels[c]}
    tries: list[tuple[str, Kind, Iterable[str]]] = [(value, kind, labels)]
    if kind in ("text", "boolean"):
        # In a column of text, the code 6 also finds '06', and in one of booleans 1 finds true.
        numbers = [spelling(code) for code in codebook if not isinstance(code, str)]
        as_double = macros.text_as_double if kind == "text" else macros.condition_as_double
        tries.append((as_double(value), "float", numbers))
    choices = []
    for sought, its_kind, codes in tries:
        found = {one: texts[c] for c in codes if labels[c] for one in comparable([c], its_kind)}
        if found:
            position = position_sql(session, sought, its_kind, session.bind("codes", [*found]))
            choices.append(macros.item(session.bind("labels", [*found.values()]), position))
    if not choices:
        raise QueryError(
            f"{name} holds numbers, but "
            + argument("labels")
            + f" gives it only the codes {listing([*map(repr, labels)])}. Give each label under "
            "its number."
        )
    return f"coalesce({', '.join(choices)})"


def _in_use(name: str, present: Sequence[Any], by_file: Sequence[ValueLabels]) -> dict[str, str]:
    """Each `present` code's label, or "" for none. Raises if the files disagree on a label."""
    spelled = [{spelling(c): label.strip() for c, label in one.items()} for one in by_file]
    labels = {
        code: list(dict.fromkeys(one[code] for one in spelled if one.get(code)))
        for code in (spelling(value) for value in present if value is not None)
    }
    if disputed := sorted(
        f"{code} ({' / '.join(found)})"
        for code, found in labels.items()
        if len({re.sub(r"[\s'’.,]", "", label.casefold()) for label in found}) > 1
    ):
        raise UnclearColumn(
            f"The files give different labels to the same codes of {name}: "
            f"{listing(disputed)}. If they mean the same, give the labels yourself, or leave out "
            + argument("labels", True)
            + ". If not, recode them with Query.",
            name,
        )
    return {code: found[-1] if found else "" for code, found in labels.items()}
