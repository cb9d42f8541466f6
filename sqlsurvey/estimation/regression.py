"""Fit a model, and give its tests, ratios and predictive margins."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlsurvey.basics.arrays import Ints, floats
from sqlsurvey.basics.notes import Note
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.options import read_options
from sqlsurvey.core.safeguards import MOST_SQUARES_LOSS
from sqlsurvey.core.scores import Matrix
from sqlsurvey.core.statistic import Plan
from sqlsurvey.core.terms import ValidRows
from sqlsurvey.data.rows.columns import Column, columns, one_column
from sqlsurvey.data.rows.written import as_sql
from sqlsurvey.errors import DataError, QueryError, argument, counted, listing, require_choice, warn
from sqlsurvey.estimation.contrasts import contrasts
from sqlsurvey.estimation.cutoffs import cutoffs
from sqlsurvey.estimation.joint_tests import as_they_are, joint_test
from sqlsurvey.estimation.origin import Origin, shown_by_statistic
from sqlsurvey.estimation.pooling import derived
from sqlsurvey.estimation.result import Result, answer, estimate, result_of
from sqlsurvey.estimation.same_data import require_same_data
from sqlsurvey.estimation.weighted_twice import WeightedTwice
from sqlsurvey.inference.comparisons import Comparisons
from sqlsurvey.inference.intervals import SHARE_INTERVALS, read_interval
from sqlsurvey.inference.table import nullable
from sqlsurvey.inference.wald import WaldTest
from sqlsurvey.report.base import ModelLayout, Shape
from sqlsurvey.report.model_terms import scale_name
from sqlsurvey.statistics.models.certain_levels import moved_references
from sqlsurvey.statistics.models.coding import CodedTerm
from sqlsurvey.statistics.models.formula import (
    Factor,
    Formula,
    normalized,
    read_formula,
    read_terms,
)
from sqlsurvey.statistics.models.glm import glms
from sqlsurvey.statistics.models.linear_algebra import ALIASED_SHARE, orthogonalize
from sqlsurvey.statistics.models.margins import Margins, Setting
from sqlsurvey.statistics.models.regression import ModelFit, Regression
from sqlsurvey.statistics.models.settings import settings_of
from sqlsurvey.statistics.models.setup import CATEGORICAL_FAMILIES
from sqlsurvey.statistics.models.splines import (
    basis,
    is_nonlinear,
    knot_shares,
    spline_key,
    with_bases,
)


def regress(
    dataset: Dataset, text: object, family: str, ties: str | None, **options: Any
) -> tuple[Result, Origin]:
    require_choice("family", family, (*glms(), *CATEGORICAL_FAMILIES))
    require_choice("ties", ties, (None, "efron", "breslow"))
    formula, named_df = read_formula(text), isinstance(options["df"], str)
    if named_df:
        require_choice("df", options["df"], ("design", "residual", "domain", "strata"))
    residual = named_df and options["df"] == "residual"
    scope, settings = read_options(options | {"df": "design"} if residual else options)
    WeightedTwice(dataset).check_column(formula.response.column)
    if (family == "cox") != bool(formula.follow_up) or (ties and family != "cox"):
        raise QueryError(
            "A Cox model takes both Surv(time, event) as its response and "
            + argument("family", "cox")
            + ". No other model takes either, or "
            + argument("ties")
            + "."
        )
    formula, knots = _with_knots(dataset, formula, scope.where)
    name, valid = formula.response.column.name, ValidRows(*formula.columns)
    model = Regression(name, valid, formula, family, residual, ties=ties or "efron")
    plan = Plan(scope, replace(settings, test_value=0, deff=None), [model])
    result, origin = answer(dataset, plan)
    fits = _fits_of(origin)
    _require_same_coding(fits)
    if moved := moved_references(fits[0].setup.matrix.coding, [f.setup.certain for f in fits]):
        model = replace(model, references=moved)
        result, origin = answer(dataset, replace(plan, statistics=[model]))
    fit, fits = fit_of(origin), _fits_of(origin)
    _warn_of_certain_levels(fits, moved, len(scope.by) > 0)
    _warn_of_nulls(fit, len(scope.by) > 0)
    own = (origin.copies() or [origin])[0].estimated[0].variance
    if residual and (df := own.df[~np.isnan(fit.estimates.values)]).any():
        # Contrasts, margins and subgroups take the same degrees of freedom, or the least of the
        # domains'. The coefficients are taken off already, so a refit must not take them off again.
        settings = replace(origin.plan.settings, df=float(df[df > 0].min()))
        plan = replace(origin.plan, statistics=[replace(model, residual_df=False)])
        origin = replace(origin, plan=replace(plan, settings=settings))

    setup = fit.setup
    rows, left_out = np.mean([[f.setup.size.n.sum(), f.setup.left_out] for f in fits], axis=0)
    used = f"Rows: {rows:,.0f} used, {left_out:,.0f} left out for missing values"
    r_squared = np.nan if scope.by else float(np.mean([one.r_squared[0] for one in fits]))
    heading = (f"Formula: {' '.join(str(text).split())}", *knots, *result.report.heading, used)
    if formula.follow_up:
        events = sum(
            floats(fit.columns["events"])[np.unique(fit.domain_numbers, return_index=True)[1]]
        )
        heading += (f"Events: {events:,.0f}, with {model.ties.title()}'s rule for ties",)
    heading += _certain_rows(fits)
    shown = slice(bool(formula.follow_up), None)  # A Cox model has no intercept.
    layout = ModelLayout(
        family,
        response=formula.response.column.name,
        response_levels=tuple(setup.response.names) if setup.response else (),
        labels=dataset.variable_labels(formula.columns),
        column_levels=tuple(
            tuple(levels[factor] for factor in term.levels)
            for term, levels in setup.matrix.coding.columns[shown]
        ),
        terms=tuple(
            tuple(factor.column.name for factor in term.factors)
            for term, _ in setup.matrix.coding.columns[shown]
        ),
        names=tuple(setup.matrix.coding.names[shown]),
        levels={
            factor.column.name: (tuple(c.names), c.reference)
            for factor, c in setup.matrix.coding.categories.items()
        },
        response_reference=setup.response.names[setup.response.reference]
        if setup.response and family == "multinomial"
        else None,
        r_squared=None if np.isnan(r_squared) else r_squared,
        has_shares=any(one.setup.has_shares for one in fits),
        splines={f.column.name: f.spline_of.name for f in formula.factors if f.spline_of},
    )
    report = replace(result.report, heading=heading, model=layout)
    return replace(result, report=report, has_exp=True), origin


def _with_knots(
    dataset: Dataset, formula: Formula, where: tuple[Column, ...]
) -> tuple[Formula, list[str]]:
    """The formula with its splines written out, and a line on each for the heading."""
    bases, lines = {}, []
    for factor in formula.factors:
        if not ((x := factor.spline_of) and (given := factor.knots)):
            continue
        knots: Sequence[float]
        if isinstance(given, int):
            knots = cutoffs(dataset, x, knot_shares(given), ValidRows(*formula.columns), where)
        else:
            knots = given
        shown = ", ".join(f"{knot:.6g}" for knot in knots)
        if len(set(knots)) < len(knots):
            raise QueryError(
                f"Some knots of {x.name} coincide: {shown}. Take fewer, or give your own, as in "
                f"rcs({x.name}, [5, 30, 60])."
            )
        bases[factor] = basis(x, as_sql(dataset.columns, x), knots)
        lines.append(f"Knots of {x.name}: {shown}")
    return with_bases(formula, bases), lines


def of_model(found: Result, model: Result, shape: Shape, line: str) -> Result:
    """A result on the scale of a model's coefficients, under that model's own heading."""
    assert model.report.model
    ratios = scale_name(
        replace(model.report, model=replace(model.report.model, exponentiated=True))
    )
    heading = (*model.report.heading, line)
    report = replace(found.report, heading=heading, shape=shape, ratios=ratios)
    return replace(found, report=report, has_exp=True)


def fit_of(origin: Origin) -> ModelFit:
    fit = origin.estimated[0].fit
    assert isinstance(fit, ModelFit)
    return fit


def _fits_of(origin: Origin) -> list[ModelFit]:
    """The fit in each imputation, or the only one."""
    return [fit_of(copy) for copy in origin.copies() or [origin]]


def _require_same_coding(fits: Sequence[ModelFit]) -> None:
    """Refuse imputations whose levels differ, since their coefficients would not be comparable."""

    def levels(fit: ModelFit) -> dict[str, Sequence[str]]:
        found = {f.column.name: c.names for f, c in fit.setup.matrix.coding.categories.items()}
        return found | {"the response": fit.setup.response.names if fit.setup.response else ()}

    each = [levels(fit) for fit in fits]
    for name in dict.fromkeys(name for one in each for name in one):
        if any(one.get(name) != each[0].get(name) for one in each):
            raise DataError(
                f"Some level of {name} occurs in only some imputations, so their models can't be "
                "pooled. Merge it with another."
            )


def _certain_names(fits: Sequence[ModelFit]) -> list[str]:
    return list(dict.fromkeys(name for fit in fits for name in fit.setup.certain.names))


def _certain_rows(fits: Sequence[ModelFit]) -> tuple[str, ...]:
    """A line for the heading, if some level's rows have left the fit."""
    if not (names := _certain_names(fits)):
        return ()
    rows = counted(math.ceil(np.mean([fit.setup.certain.rows.sum() for fit in fits])), "row")
    return (f"Left out, since their response is certain: {rows} of {listing(names)}",)


def _warn_of_certain_levels(
    fits: Sequence[ModelFit], moved: Mapping[Factor, int], has_domains: bool
) -> None:
    if not (names := _certain_names(fits)):
        return
    domains = max(int(np.count_nonzero(fit.setup.certain.rows)) for fit in fits)
    levels = fits[0].setup.matrix.coding.categories
    where = f" in {counted(domains, 'domain')}" * has_domains
    warn(
        f"No coefficient for {listing(names)}{where}: such a level predicts the response for "
        "certain (separation), so its rows have left the fit."
        + "".join(
            f" The reference of {factor.column.name} is now {levels[factor].names[level]}."
            for factor, level in moved.items()
        )
    )


def _warn_of_nulls(fit: ModelFit, has_domains: bool) -> None:
    def domains(note: Note) -> str:
        count = len(np.unique(fit.domain_numbers[fit.notes[note]]))
        return f" in {counted(count, 'domain')}" * has_domains

    if fit.notes[Note.ALIASED].any():
        terms = list(dict.fromkeys(fit.columns["term"].filter(fit.notes[Note.ALIASED]).to_pylist()))
        warn(
            f"No coefficient for {listing(terms)}{domains(Note.ALIASED)}: the terms before it "
            "already give it, or no row has it (it is aliased)."
        )
    if fit.notes[Note.SEPARATED].any():
        warn(
            f"The model has no estimates{domains(Note.SEPARATED)}, because of separation: the "
            "predictors give some rows' response for certain. Leave that predictor out, merge "
            "levels, or write a predictor of 0 and 1 as C(x). A few extreme values of a "
            "predictor, such as a code for missing, can do the same."
        )
    if fit.notes[Note.UNCONVERGED].any():
        warn(
            f"The model has no estimates{domains(Note.UNCONVERGED)}, because the fit does not "
            "converge. Look for separation, extreme values of a predictor, or nearly identical "
            "predictors."
        )


def exponentiated(result: Result) -> Result:
    """exp of a model's coefficients or of their contrasts, with the same tests."""
    if not result.has_exp:
        raise QueryError(
            argument("exp")
            + " is for a model's coefficients and their weighted sums, and is taken once. For "
            "ratios of other estimates, use "
            + argument("compare")
            + " with "
            + argument("ratio", True)
            + "."
        )
    table = result.report.table
    with np.errstate(over="ignore", invalid="ignore"):
        old = {
            name: floats(table[name], np.nan)
            for name in ("estimate", "se", "moe", "ci_low", "ci_high")
        }
        new = {name: np.exp(old[name]) for name in ("estimate", "ci_low", "ci_high")}
        ratio = new["estimate"]
        new |= {"se": old["se"] * ratio, "moe": old["moe"] * ratio, "cv": old["se"]}
        components = result.components * ratio**2
    for name, values in new.items():
        finite = np.where(np.isfinite(values), values, np.nan)
        table = table.set_column(table.column_names.index(name), name, nullable(finite))
    if (lost := np.isinf(ratio)).any():
        notes = pc.if_else(lost, Note.EXP_TOO_LARGE.text, table["note"])
        table = table.set_column(table.column_names.index("note"), "note", notes)
    report = replace(result.report, table=table, interval="log")
    if report.model:
        report = replace(report, model=replace(report.model, exponentiated=True))
    elif not report.shape:  # The title of a curve or of subgroups names the ratios.
        ratios = report.ratios or "exp of each contrast of the coefficients"
        remark = f"Shown: {ratios}, tested against 1"
        report = replace(report, heading=(*report.heading, remark))
    return replace(result, report=report, components=components, has_exp=False)


def test_terms(origin: Origin, given: object, nonlinear: bool) -> WaldTest:
    """The test that some terms' coefficients are all 0."""
    if origin.plan.scope.by:
        raise QueryError(
            argument("test")
            + " is for one model. Fit the domain by itself, with "
            + argument("where")
            + " for "
            + argument("by")
            + "."
        )
    fit = fit_of(origin)
    require_choice("nonlinear", nonlinear, (True, False))
    coefficients, tested = fit.setup.coefficients, columns_of_terms(fit, given, nonlinear)
    values = fit.estimates.values
    rows = np.flatnonzero(
        np.isin(coefficients.columns[coefficients.order], tested) & ~np.isnan(values)
    )
    if not len(rows):
        raise QueryError("There is no estimated coefficient to test.")
    df = float(fit.design_df[rows[0]])
    if (sums := _uncorrelated_sums(fit, rows)) is not None:
        origin = contrasts(origin, Comparisons.named([*map(str, rows)], sums), "wald")
        rows = np.arange(len(rows))
    return joint_test(origin, rows, as_they_are, df)


def columns_of_terms(fit: ModelFit, given: object, nonlinear: bool = False) -> list[int]:
    """The design matrix's columns of some terms, or of all. A spline's name means its basis."""
    known: dict[frozenset[str], list[CodedTerm]] = defaultdict(list)
    by_name = {}
    for term in (term for term in fit.setup.matrix.coding.terms if term.factors):
        alike = known[frozenset(map(spline_key, term.factors))]
        alike.append(term)
        name = ":".join(factor.column.name for factor in term.factors)
        by_name[name] = [term] if any(map(is_nonlinear, term.factors)) else alike
    texts = [given] if isinstance(given, str) else given
    named = {normalized(name): terms for name, terms in by_name.items()}
    if texts is None:
        wanted = [term for alike in known.values() for term in alike]
    elif isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        wanted = []
        for text in texts:
            # A factor such as C(x > 9) is named without its C(), and is then no term by itself.
            if normalized(text) in named:
                wanted += named[normalized(text)]
                continue
            for factors in read_terms(text):
                if (key := frozenset(map(spline_key, factors))) not in known:
                    raise QueryError(
                        f"{text!r} is not a term of the model. It has {listing(list(by_name))}."
                    )
                wanted += known[key]
    else:
        raise QueryError(
            argument("terms") + f" takes a term of the formula or a list of them, not {given!r}."
        )
    if nonlinear and not (wanted := [t for t in wanted if any(map(is_nonlinear, t.factors))]):
        raise QueryError(argument("nonlinear") + " is for a spline, such as rcs(x, 4).")
    return [column for term in wanted for column in range(term.start, term.start + term.size)]


def _uncorrelated_sums(fit: ModelFit, rows: Ints) -> Matrix | None:
    """Contrasts that state the same hypothesis, if some coefficients are nearly collinear.

    The coefficients of a year's powers are so correlated that their covariance matrix rounds to a
    lower rank.
    """
    setup, equations = fit.setup, fit.setup.equations
    orthogonal = orthogonalize(equations.moments, equations.skipped, ALIASED_SHARE)
    root = orthogonal.basis[0] * np.sqrt(np.abs(orthogonal.inverse_squares[0]))
    loadings = setup.reporting[0, setup.coefficients.order[rows]] @ root
    sizes = np.linalg.norm(loadings, axis=1)
    triangle = np.linalg.qr(loadings.T / sizes, mode="r")
    if np.linalg.cond(triangle) ** 2 < MOST_SQUARES_LOSS:
        return None
    sums = np.zeros((len(rows), len(fit)))
    sums[:, rows] = np.linalg.inv(triangle).T / sizes
    return Matrix(sums)


@dataclass(frozen=True, eq=False)
class _MarginsOfSameData(Margins):
    """Margins that are refused if the rows have changed since the model was fitted."""

    origin: Origin

    async def fit(self, sample: DomainSample) -> Fit:
        await require_same_data(sample, self.origin, shown_by_statistic(self.origin))
        return await super().fit(sample)


def margins(
    result: Result,
    origin: Origin,
    column: object,
    at: object,
    unconditional: bool,
    interval: str | None,
    by: object,
) -> tuple[Result, Origin]:
    require_choice("unconditional", unconditional, (True, False))
    setup = fit_of(origin).setup
    if setup.matrix.formula.follow_up:
        raise QueryError("A Cox model has no baseline, and so no margins. Use exp or curve.")
    is_probability = setup.equations.family.predicts_probability
    read_interval(interval, (*SHARE_INTERVALS * is_probability, "wald", "log"))
    key = None if column is None else one_column("column", column)
    if key is None and at is not None:
        raise QueryError(argument("at") + " needs the column to set.")
    scope = origin.plan.scope
    scope = replace(scope, by=tuple(dict.fromkeys([*scope.by, *columns("by", by, least=0)])))
    if key and key.name.lower() in (one.name.lower() for one in scope.by):
        raise QueryError(
            f"{key.name} is in " + argument("by") + ", so no model compares its values."
        )

    def work(copy: Origin) -> Origin:
        fit, plan, [model] = fit_of(copy), copy.plan, copy.plan.statistics
        shown, settings = pa.nulls(1), [Setting({}, {})]
        if key:
            shown, settings = settings_of(copy.dataset, fit.setup.matrix, key, at)
        own = fit, key.name if key else None, shown, settings, unconditional, copy
        statistic = _MarginsOfSameData(model.label, fit.setup.matrix.valid, *own)
        asked = Plan(scope, replace(plan.settings, test_value=None), [statistic], interval)
        return estimate(copy.dataset, asked)

    found = derived(origin, work)
    margins = result_of(found)
    heading = (result.report.heading[0], *margins.report.heading, *_certain_rows(_fits_of(origin)))
    return replace(margins, report=replace(margins.report, heading=heading)), found
