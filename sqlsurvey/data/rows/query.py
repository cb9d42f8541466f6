"""Build the chain of named steps that a query over the rows starts with."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.names import Input
from sqlsurvey.data.rows.reader import Reader


class Rows:
    """One query's inputs under generated aliases, and the named steps that follow the inputs."""

    def __init__(self, reader: Reader, where: Sequence[Column] = ()) -> None:
        self.numbered = False
        """Set this to give the rows a `position`, which rises in the source's order."""
        self.reader = reader
        self.session = reader.session
        self.where = [reader.condition(column) for column in where]
        """If there are conditions, the column `kept` is true on the rows that meet them all."""
        self.inputs: dict[str, Input] = {}
        self._aliases: dict[tuple[str, Input], str] = {}
        self._uses: Counter[str] = Counter()
        self._later: dict[str, str] = {}

    def name(self, alias: str, given: Input) -> str:
        """Read an input under an alias of the caller's choice."""
        self.inputs[alias] = given
        return alias

    def add(self, role: str, given: Input) -> str:
        """Read an input once, and give its alias. The role says how `where` affects its value:

        - `key`: the value is NULL outside the subpopulation.
        - `value`: outside the subpopulation, an expression that fails is NULL.
        - any other role: `where` has no effect.
        """
        if (role, given) not in self._aliases:
            self._uses[role] += 1
            self._aliases[role, given] = self.name(f"{role}_{self._uses[role]}", given)
        return self._aliases[role, given]

    def keep(self, names: Sequence[str], ids: Sequence[Column] = ()) -> dict[str, str]:
        """Read columns that are to be written or returned, and give each one's name by alias."""
        reader, kept = self.reader, {}
        id_inputs = {reader.value(column) for column in ids}
        for column in map(Column, names):
            # The ids 1.1 and 1.10 must stay apart, and a padded code must keep its zeros.
            spelled = reader.value(column) in id_inputs or reader.label(column) is not None
            given = reader.identifier(column) if spelled else reader.value(column)
            self._uses["kept"] += 1
            alias = self.add("column", given)
            if alias in kept:  # A derived column may be a second name for another.
                alias = self.name(f"copy_{self._uses['kept']}", given)
            kept[alias] = column.name
        return kept

    def then(self, name: str, template: str, /, **context: Any) -> None:
        """Add a step, whose template gets the name of the step before as `previous`."""
        previous = next(reversed(self._later), "inputs")
        self._later[name] = self.session.render(template, previous=previous, **context)

    def has(self, step: str) -> bool:
        return step in self._later

    @property
    def steps(self) -> dict[str, str]:
        """Each step's name and SQL, for the `with_steps` macro."""
        roles = {alias: role for (role, _), alias in self._aliases.items()}
        return self.reader.steps(self.inputs, self.where, roles, self.numbered) | self._later
