"""Contrasts, covariances and tests across independent samples.

A row's variance is the sum of one component from each sample: the variance of that sample's part
of the contrast, which the sample's own design gives.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pyarrow as pa
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, Ints, Mask, floats, quotient
from sqlsurvey.basics.notes import Note
from sqlsurvey.core.fit import Fit, SampleSize, Variance
from sqlsurvey.core.groups import Domains, Levels
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.options import require_joint_df
from sqlsurvey.core.scores import ClassTotals, Matrix, Scores, rows_of
from sqlsurvey.core.terms import EVERY_ROW
from sqlsurvey.data.relation import Relation
from sqlsurvey.data.stacking import StackedFiles
from sqlsurvey.errors import QueryError, argument
from sqlsurvey.estimation.contrasts import combined, contrasts
from sqlsurvey.estimation.covariance import covariance, require_few_rows
from sqlsurvey.estimation.joint_tests import as_they_are, logarithms, require_testable
from sqlsurvey.estimation.origin import Origin, least_df, values_of
from sqlsurvey.estimation.result import Result
from sqlsurvey.estimation.stacked import merged_lines, same_stages
from sqlsurvey.estimation.summary import heading
from sqlsurvey.inference.comparisons import Comparisons
from sqlsurvey.inference.figures import figures, where_defined
from sqlsurvey.inference.table import long_table, notes_by_text, statistic_rows
from sqlsurvey.inference.wald import WaldTest, independent_rows, wald_test, welch_df, whitening
from sqlsurvey.report import Report

_METHOD = "Independent samples, with Welch and Satterthwaite's degrees of freedom"


class _SampleRows(ClassTotals):
    """Stands for one sample's rows in `Scores`, whose slopes are then derivatives by those rows."""

    __eq__ = object.__eq__
    __hash__ = object.__hash__


@dataclass(frozen=True)
class _Sample:
    name: str
    origin: Origin
    rows: _SampleRows


@dataclass(frozen=True)
class IndependentSamples:
    """In place of an `Origin`: a result's rows as functions of several samples' rows."""

    samples: Sequence[_Sample]
    estimates: Linearized
    members: Scores
    """The samples' rows that count towards each row's `n`, even with a coefficient of 0."""

    @classmethod
    def of(cls, origins: Mapping[str, "Origin | IndependentSamples"]) -> "IndependentSamples":
        """The rows of some results, one result after another."""
        parts = [cls._named(name, origin) for name, origin in origins.items()]
        samples = [sample for part in parts for sample in part.samples]
        for a, b in combinations(samples, 2):
            if _same_rows(a.origin.dataset.relation, b.origin.dataset.relation):
                raise QueryError(
                    f"{a.name!r} and {b.name!r} come from the same rows, so "
                    + argument("independent", True)
                    + " would give wrong standard errors. Estimate them in one call, with "
                    + argument("by")
                    + " or several variables, and compare that result's rows."
                )
        estimates = Linearized.stack([part.estimates for part in parts])
        return cls(samples, estimates, Scores.stack([part.members for part in parts]))

    @classmethod
    def _named(cls, name: str, origin: "Origin | IndependentSamples") -> "IndependentSamples":
        if isinstance(origin, IndependentSamples):
            samples = [replace(one, name=f"{name}, {one.name}") for one in origin.samples]
            return replace(origin, samples=samples)
        values = values_of(origin)
        rows = _SampleRows(EVERY_ROW.one, Domains(), values)
        estimates = Linearized(values, Scores.of(rows), np.zeros((len(values), 0)), abs(values))
        return cls([_Sample(name, origin, rows)], estimates, estimates.scores)

    @property
    def levels(self) -> dict[str, Levels]:
        """The levels of the columns whose codes have the same labels in every sample."""
        first, *others = (sample.origin.levels for sample in self.samples)
        return {
            name: own
            for name, own in first.items()
            if all(
                name in one and (one[name].values, one[name].labels) == (own.values, own.labels)
                for one in others
            )
        }

    @property
    def ordered_columns(self) -> list[str]:
        """The columns whose groups have an order in every sample."""
        first, *others = (sample.origin.ordered_columns for sample in self.samples)
        return [name for name in first if all(name in names for names in others)]

    def exp(self) -> "IndependentSamples":
        return replace(self, estimates=self.estimates.exp())

    def contrasts(self, asked: Comparisons, interval: str) -> tuple[Result, "IndependentSamples"]:
        """Estimate contrasts of the rows. Ratios take the delta method."""
        coefficients, members = asked.coefficients.copy(), asked.coefficients.copy()
        coefficients.eliminate_zeros()
        members.data[:] = 1
        estimates, _, notes = combined(self.estimates, coefficients, asked.ratios)
        found = replace(self, estimates=estimates, members=self.members.combined(members))
        variance, size, sql = found._variance()
        fit = Fit(estimates, size, columns=asked.columns, notes=notes)
        origins = [sample.origin for sample in self.samples]
        settings = replace(origins[0].plan.settings, deff=None)
        variance = where_defined(fit, variance, None)
        rows = figures(fit, variance, interval, float(interval == "log"), settings, False)
        table = long_table(pa.table(asked.keys), statistic_rows("contrast", "contrast", rows))
        designs = [heading(origin.dataset, origin.plan) for origin in origins]
        report = Report(
            table,
            tuple(table.column_names[: len(asked.keys)]),
            (*merged_lines([sample.name for sample in self.samples], designs), _METHOD),
            settings.confidence,
            interval,
            named=True,
            notes=notes_by_text(rows),
        )
        inputs = tuple(path for origin in origins for path in origin.dataset.paths)
        is_pooled = any(origin.imputations for origin in origins)
        return Result(report, rows.components, sql, inputs, is_pooled), found

    def _slopes(self, scores: Scores, sample: _Sample) -> Matrix:
        return scores.slopes.get(sample.rows, Matrix((scores.size, len(sample.origin.order))))

    def _variance(self) -> tuple[Variance, SampleSize, str]:
        """Read each sample again for its part of each row. Also gives the SQL that ran."""
        count, sql = len(self.estimates), []
        n, weighted_n = np.zeros((2, count))
        degrees = np.full((len(self.samples), count), np.inf)
        components: list[tuple[Floats, bool]] = []
        notes: dict[Note, Mask] = {}
        for sample, own_df in zip(self.samples, degrees, strict=True):
            members = self._slopes(self.members, sample)
            if not len(rows := np.flatnonzero(np.diff(members.indptr))):
                components.append((np.zeros((1, count)), False))
                continue
            part, slopes = members[rows], self._slopes(self.estimates.scores, sample)[rows]
            varies = abs(slopes).sum(axis=1) > 0
            # A sample whose slopes are all 0, as a trend's middle year has, is read only for `n`.
            part.data = np.where(varies[rows_of(part)], slopes[rows_of(part), part.indices], 1)
            found = contrasts(sample.origin, Comparisons.named([*map(str, rows)], part), "wald")
            sql.append(found.sql)
            own = Variance.stack([one.variance for one in found.estimated])
            size = SampleSize.stack([one.fit.size for one in found.estimated]).take(found.order)
            n[rows] += size.n
            weighted_n[rows] += size.weighted_n
            varies &= size.weighted_n != 0  # A total over no rows is 0 without error.
            rows, places = rows[varies], found.order[varies]
            own_df[rows] = own.df[places]
            stages = np.zeros((len(own.components), count))
            stages[:, rows] = (own.beyond_rounding + 0 * own.se)[:, places]
            components.append((stages, bool(found.imputations)))
            for note, mask in own.notes.items():
                notes.setdefault(note, np.zeros(count, bool))[rows] |= mask[places]
        each = np.array(same_stages(components))
        df = welch_df(each.sum(axis=1), degrees)
        variance = Variance(each.sum(axis=0), df, np.zeros(count), np.zeros(count, bool), notes)
        return variance, SampleSize(n, weighted_n, Scores(count)), "\n\n".join(sql)

    def _parts(self, rows: Ints) -> Iterator[tuple[Origin, Matrix]]:
        """For each sample, the estimates that `rows` depend on, and the derivatives by those."""
        for sample in self.samples:
            slopes = self._slopes(self.estimates.scores, sample)[rows]
            if len(used := np.flatnonzero(abs(slopes).sum(axis=0))):
                yield replace(sample.origin, order=sample.origin.order[used]), slopes[:, used]

    def covariance(self, result: Result) -> Floats:
        """The covariance matrix of the rows, with NaN where `se` is null."""
        se = floats(result.report.table["se"], np.nan)
        require_few_rows(len(se))
        parts = (_covariance(*part) for part in self._parts(np.arange(len(se))))
        return np.asarray(sum(parts, 0 * np.outer(se, se)))

    def test(self, result: Result) -> WaldTest:
        """The adjusted Wald test, on Krishnamoorthy and Yu's degrees of freedom.

        Those extend Welch and Satterthwaite's to several rows. One sample keeps its design's.
        """
        for sample in self.samples:
            require_joint_df(sample.origin.plan.settings.df)
        require_testable(table := result.report.table)
        every = [self._slopes(self.estimates.scores, sample) for sample in self.samples]
        rows = independent_rows(sparse.hstack(every, "csr"))
        hypotheses = logarithms if result.report.interval == "log" else as_they_are
        tested, scale = hypotheses(self.estimates.values[rows])
        parts = list(self._parts(rows))
        each = [scale @ _covariance(*part) @ scale.T for part in parts]
        white = whitening(total := sum(each, 0 * scale))
        q, degrees = white.shape[1], np.array([least_df(origin) for origin, _ in parts])
        shares = [white.T @ own @ white for own in each]
        spreads = np.array([(share**2).sum() + np.trace(share) ** 2 for share in shares])
        with np.errstate(divide="ignore"):
            df = round(float((q + q**2) / quotient(spreads, degrees, 0).sum()), 9)
        if len(rows) == 1:
            df = table["df"][rows[0]].as_py()
        elif q < len(rows):
            # A sample with too few units may have capped the rank, which `wald_test` refuses.
            ranks = np.array([len(independent_rows(slopes)) for _, slopes in parts])
            df = float(degrees[ranks > degrees].min(initial=df))
            if result.has_exp:
                raise QueryError("These coefficients can't be told apart. Test fewer at once.")
        return wald_test(tested, total, df, len(rows))


def _covariance(origin: Origin, slopes: Matrix) -> Floats:
    return np.asarray(slopes @ np.nan_to_num(covariance(origin)) @ slopes.T)


def _same_rows(a: Relation, b: Relation) -> bool:
    """Whether two surveys are known to read one source."""
    are_files = isinstance(a, StackedFiles) and isinstance(b, StackedFiles) and bool(a.paths)
    return a is b or (are_files and (a.paths, a.name, a.reading) == (b.paths, b.name, b.reading))
