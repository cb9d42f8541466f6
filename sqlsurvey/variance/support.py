"""The sampled units that hold an estimate's valid rows.

They decide its degrees of freedom, and whether the design can show its error at all. Within one
unit the scores of anything but a total add up to 0, so a variance of 0 there says nothing.
"""

from collections.abc import Sequence

import numpy as np

from sqlsurvey.basics.arrays import Floats, Mask
from sqlsurvey.basics.notes import Note, Notes
from sqlsurvey.core.fit import Fit, Variance
from sqlsurvey.core.scan import Request, Scan
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.stages import Strata
from sqlsurvey.design.values import Replicates
from sqlsurvey.variance.pairwise import Pairwise
from sqlsurvey.variance.satterthwaite import satterthwaite
from sqlsurvey.variance.stage_sums import STRATUM_COUNTS, Counts, StageSums
from sqlsurvey.variance.unit_scores import UnitScores

_FOR_DF = {"domain": ["strata"], "strata": ["strata", "weighted_units"]}


def replicate_df(replicates: Replicates, count: int) -> float:
    return count - 1 if replicates.df is None else replicates.df


class Support:
    """Counts the units of one call's estimates. Given replicates show no units but the rows."""

    def __init__(self, scanner: Scanner, df: object) -> None:
        self._scanner, self._df = scanner, df
        self._stages = scanner.design.stages if scanner.stages else ()
        self.counts_needed = list(_FOR_DF.get(str(df), ()))
        """The members of `STRATUM_COUNTS` that `variance` must be given."""
        if self._stages and self._stages[0].singletons:
            self.counts_needed.append("singletons")

    def first_stage_counts(self, fits: Sequence[Fit]) -> list[Counts]:
        """Each fit's counts of units, for replication. Linearisation counts in its own query."""
        found: dict[Fit, Counts] = {f: {"units": f.size.n, "uncertain": f.size.n} for f in fits}
        if self._stages:
            doubtful = [fit for fit in fits if self._needs_counts(fit)]
            for fit, scan in zip(
                doubtful, self._scanner.scans([*map(_by_unit, doubtful)]), strict=True
            ):
                found[fit] = self._counts(fit, scan, self._stages[0], self.counts_needed)
        return [found[fit] for fit in fits]

    def _needs_counts(self, fit: Fit) -> bool:
        """False if counting each row as a unit would change nothing, which saves a scan."""
        first = self._stages[0]
        if first.certain or self.counts_needed:
            return True
        may_hide = self._scanner.design.may_hide_error(fit.size.n).any()
        return bool(may_hide) and not (fit.is_total or first.stage.element_sampling)

    def variance(
        self,
        fit: Fit,
        counts: Counts,
        components: Floats,
        noise: Floats,
        notes: Notes,
        pairwise: Pairwise | None = None,
    ) -> Variance:
        """A method's variances with degrees of freedom, and NaN where the design gives none."""
        hidden, census = self._hidden_errors(fit, counts)
        unknown = np.any([np.zeros(len(fit), bool), *hidden.values()], axis=0)
        notes = {note: mask & ~unknown for note, mask in notes.items()}
        notes |= {note: notes.get(note, False) | mask for note, mask in hidden.items()}
        df = self._degrees(fit, counts, pairwise)
        return Variance(np.where(unknown, np.nan, components), df, noise, census, notes)

    def _hidden_errors(self, fit: Fit, counts: Counts) -> tuple[Notes, Mask]:
        """The estimates whose error the design can't show, by the reason, and those of a census.

        Below units that were all certain to be drawn, the next stage counts as the first.
        """
        hidden: dict[Note, Mask] = {}
        certain = fit.size.n > 0
        responses = [step.response for step in self._scanner.dataset.steps if step.response]

        def hide(reason: Note, mask: Mask) -> None:
            hidden[reason] = hidden.get(reason, False) | (mask & certain)

        for number, strata in enumerate(self._stages or [None]):
            if strata and number:
                [scan] = self._scanner.scans([_by_unit(fit)])
                counts = self._counts(fit, scan, strata, ["singletons"])
            units, uncertain = counts["units"], counts["uncertain"]
            may_refuse = any(one.by_unit and one.stage == number + 1 for one in responses)
            is_one = (units == 1) & ((uncertain == 1) | may_refuse) & (not fit.is_total)
            hide(
                Note.ONE_CLUSTER if strata and strata.stage.given.cluster else Note.ONE_ROW, is_one
            )
            if "lone" in counts and (number or self._scanner.dataset.design.singleton == "zero"):
                # Certain units add variance only if a later stage samples within them.
                informative = uncertain if strata is self._stages[-1] else units
                hide(
                    Note.ONLY_SINGLETONS,
                    (counts["lone"] == informative) & (uncertain > 0) & ~is_one,
                )
            certain = certain & (uncertain == 0)
            if not certain.any():
                break
        if not responses:
            return hidden, certain
        hide(Note.ONE_RESPONDENT, (fit.size.n == 1) > fit.is_total)
        if (made := self._scanner.dataset.generated_replicates) and made.seed is None:
            hide(Note.ONLY_NONRESPONSE, certain)
        return hidden, np.zeros(len(fit), bool)

    def _counts(self, fit: Fit, scan: Scan, strata: Strata, names: Sequence[str]) -> Counts:
        session = self._scanner.session
        table = UnitScores(session, scan, (), [fit.size.rows])
        asked = {name: STRATUM_COUNTS[name] for name in names}
        return StageSums(session, self._scanner.design, scan).counts(table, strata, asked)

    def _degrees(self, fit: Fit, counts: Counts, pairwise: Pairwise | None) -> Floats:
        dataset = self._scanner.dataset
        if given := dataset.design.replicates:
            return np.full(len(fit), float(replicate_df(given, len(dataset.replicates))))
        if self._df in _FOR_DF:
            return counts["units" if self._df == "domain" else "weighted_units"] - counts["strata"]
        design = np.full(len(fit), float(self._stages[0].df))
        if self._df != "satterthwaite":
            return design
        if fit.least_df is not None:
            return fit.least_df
        found = satterthwaite(self._scanner, fit, pairwise)
        return np.where(np.isnan(found), design, found)


def _by_unit(fit: Fit) -> Request:
    rows = fit.size.rows
    return Request(without_scores=rows.terms, keys=rows.keys, by_unit=True)
