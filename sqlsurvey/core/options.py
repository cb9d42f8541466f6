"""Check the keyword options that the estimating methods share."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any

from sqlsurvey.basics.keywords import Reliability
from sqlsurvey.basics.numbers import is_number, read_confidence
from sqlsurvey.core.dataset import Scope
from sqlsurvey.data.rows.columns import columns
from sqlsurvey.errors import QueryError, argument, listing, require_choice, suggestion

_NAMED_DF = ("design", "domain", "strata", "satterthwaite", math.inf)


@dataclass(frozen=True)
class Settings:
    """A call's options other than `by` and `where`, checked."""

    confidence: float = 0.95
    test_value: float | Mapping[str, float] | None = None
    df: str | float | None = None
    """None is "design", unless NCHS's standards ask for "domain"."""
    deff: str | None = "sample"
    deff_fpc: bool | None = None
    listwise: bool = False
    reliability: Reliability = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "confidence", read_confidence(self.confidence))
        named = isinstance(self.df, str | float) and self.df in _NAMED_DF
        if not (named or self.df is None or (is_number(self.df) and float(self.df) > 0)):
            raise QueryError(
                argument("df") + " must be 'design', 'domain', 'strata', 'satterthwaite' or a "
                f"positive number, not {self.df!r}."
            )
        require_choice("deff", self.deff, ("sample", "domain", None))
        require_choice("deff_fpc", self.deff_fpc, (True, False, None))
        require_choice("listwise", self.listwise, (True, False))
        given = self.test_value
        values = given.values() if isinstance(given, Mapping) else [given]
        if given is not None and not all(map(is_number, values)):
            raise QueryError(
                argument("test_value")
                + f" takes a number, or a dict of them by variable, not {given!r}."
            )
        if isinstance(given, Mapping):
            object.__setattr__(self, "test_value", dict(given))
        self._check_reliability()

    def _check_reliability(self) -> None:
        rule = self.reliability
        if isinstance(rule, Mapping):
            texts = all(isinstance(text, str) and text.strip() for text in rule.values())
            if rule and texts and set(rule) <= {"suppress", "caution"}:
                object.__setattr__(self, "reliability", dict(rule))
                return
        elif rule is None or (isinstance(rule, str) and rule in ("nchs", "dhs")):
            return
        raise QueryError(
            argument("reliability")
            + " takes 'nchs', 'dhs' or conditions on the result's columns, like "
            + argument("reliability", {"suppress": "n < 30 OR cv > 0.3", "caution": "cv > 0.15"})
            + f", not {rule!r}."
        )

    def require_tested(self, labels: Collection[str]) -> None:
        """Refuse a test value for a variable that the call does not have."""
        for name in self.test_value if isinstance(self.test_value, Mapping) else ():
            if name not in labels:
                raise QueryError(
                    argument("test_value") + f" has {name!r}, which is not among the variables "
                    f"({listing(list(labels))}).{suggestion(str(name), labels)}"
                )

    def test_value_of(self, label: str) -> float | None:
        """A variable's test value: NaN if only other variables have one, and None if none has."""
        if isinstance(self.test_value, Mapping):
            return float(self.test_value.get(label, math.nan))
        return None if self.test_value is None else float(self.test_value)


def read_options(options: Mapping[str, Any], domains: bool = True) -> tuple[Scope, Settings]:
    """Check a call's keyword options. Without `domains`, `by` and `where` are not among them."""
    known = ["by", "where"] * domains + [one.name for one in fields(Settings)]
    for name in options:
        if name not in known:
            hint = f"{suggestion(name, known)} The options are {', '.join(known)}."
            raise QueryError(f"{name} is not an option here.{hint}")
    if isinstance(options.get("where"), Mapping):
        raise QueryError(
            argument("where")
            + " takes a condition, or a list of conditions that must all hold, but not a dict: "
            "it picks the rows for every variable. To filter one variable alone, write it as "
            "CASE WHEN condition THEN variable END."
        )
    given = dict(options)
    by, where = (columns(name, given.pop(name, None), least=0) for name in ("by", "where"))
    return Scope(by, where), Settings(**given)


def require_joint_df(df: object) -> None:
    """Refuse degrees of freedom that belong to one estimate, where several are tested at once."""
    if df == "satterthwaite":
        raise QueryError(
            argument("df", "satterthwaite")
            + " serves single estimates, and not a joint test. Leave "
            + argument("df")
            + " out, or give a number."
        )
