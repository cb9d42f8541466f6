"""Take a model's first pass, and state the equations that its coefficients solve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from sqlsurvey.basics.arrays import Floats, Ints, Mask, quotient
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import SampleSize
from sqlsurvey.core.terms import (
    EVERY_ROW,
    Operand,
    Parameter,
    Term,
    ValidRows,
    product,
    rows_with_weight,
)
from sqlsurvey.core.totals import Totals
from sqlsurvey.data.rows.reader import Reader
from sqlsurvey.errors import DataError, QueryError
from sqlsurvey.statistics.models.categorical import Multinomial, Ordinal
from sqlsurvey.statistics.models.certain_levels import CertainLevels, LevelSearch, outcome_counts
from sqlsurvey.statistics.models.coding import Categories, Coding, require_few_coefficients
from sqlsurvey.statistics.models.collinearity import LeastSquares, least_squares
from sqlsurvey.statistics.models.cox import CoxEquations
from sqlsurvey.statistics.models.design_matrix import (
    Cells,
    DesignMatrix,
    find_levels,
    least_squares_sums,
    numeric_products,
    summed,
)
from sqlsurvey.statistics.models.family import Coefficients, Family
from sqlsurvey.statistics.models.formula import Factor, Formula, unquoted
from sqlsurvey.statistics.models.glm import GlmFamily, glms
from sqlsurvey.statistics.models.linear_algebra import (
    NEGLIGIBLE,
    column_sizes,
    invert,
    null_vectors,
)
from sqlsurvey.statistics.models.newton import Equations
from sqlsurvey.statistics.models.predictors import Part, Predictor, Predictors
from sqlsurvey.statistics.models.response import check_response, refuse_values, refused_rows
from sqlsurvey.statistics.risk_sets import RiskSets

CATEGORICAL_FAMILIES = {"multinomial": Multinomial, "ordinal": Ordinal}
MOST_MULTINOMIAL_LEVELS = 25
MOST_ENTRIES = 30_000_000
"""The most entries in all the domains' information matrices."""
MOST_SUMS = 6_000
"""The most sums in one pass."""


@dataclass(frozen=True)
class Setup:
    """A model that is ready to be solved."""

    matrix: DesignMatrix
    response: Categories | None
    """The levels of a categorical response."""
    coefficients: Coefficients
    equations: Equations
    start: Floats
    null_equations: Equations
    null_start: Floats
    """These two are for the model with only an intercept and any offset."""
    null_vectors: Floats
    """For each domain, the changes in the coefficients that change no fitted value, as columns."""
    reporting: Floats
    """For each domain, the matrix that turns the solved coefficients into those shown."""
    lacks_reference: Mask
    """Domains by coefficients: those that compare with a level that the domain does not have."""
    certain: CertainLevels
    needs_certain: Mask
    """Domains by coefficients: those that only the rows of a certain level would determine."""
    outcome_counts: Sequence[Term]
    """Terms whose totals under a replicate show which levels are certain there."""
    codes: Mapping[Factor, Ints]
    """Each cell's level of each categorical factor."""
    cell_sizes: SampleSize
    has_shares: bool
    """True if a logistic or probit response lies between 0 and 1 on some row."""
    size: SampleSize
    left_out: int
    """How many rows of the subpopulation lack a value."""


def is_categorical(reader: Reader, factor: Factor) -> bool:
    column = factor.column
    return not factor.spline_of and (
        factor.is_categorical
        or reader.value(column).kind in ("text", "boolean")
        or (reader.has_value_labels(column) and not reader.is_labelled_quantity(column))
        or reader.is_ordered(column)
    )


async def set_up(
    sample: DomainSample,
    formula: Formula,
    family_name: str,
    complete: ValidRows,
    references: Mapping[Factor, int],
    ties: str,
) -> Setup:
    """`complete` is the rows that have every variable. `references` overrule the formula's."""
    reader, response = sample.reader, formula.response
    reader.require_categories(f.column for f in formula.factors if not f.is_categorical)
    categorical = [factor for factor in formula.factors if is_categorical(reader, factor)]
    numerics = [factor for factor in formula.factors if factor not in categorical]
    by_level = family_name in CATEGORICAL_FAMILIES
    keys = [factor.column for factor in (*categorical, *[response] * by_level)]
    follow_up = formula.follow_up
    if follow_up:
        follow_up.check(sample)
    await check_response(sample, formula, family_name)
    _refuse_exclusive_or(reader, formula)

    # One pass gives the levels, the means, and the sums for least squares.
    y: Operand = 1 if by_level else response.column
    responses = [y, 1, *filter(None, [summed(formula.offsets)])]
    values = numeric_products(formula, categorical)
    products = [product(a, b) for a, b in combinations_with_replacement(values, 2)]
    products += [product(one, value) for one in responses for value in values] + [product(y, y)]
    products += [v for f in numerics for v in (f.column, product(f.column, f.column))]
    extremes = () if by_level else glms()[family_name].extremes

    async def first_pass(rows: ValidRows, *further: Term) -> Totals:
        terms = [rows.term("product", value) for value in dict.fromkeys(products)]
        terms += [rows_with_weight(rows)] if follow_up else []
        times = follow_up.columns if follow_up else ()
        return await sample.totals(without_scores=[*terms, *further], split_by=[*keys, *times])

    refused, counted = refused_rows(family_name, complete, y), outcome_counts(complete, y, extremes)
    totals = whole = await first_pass(complete, refused.one, *counted)
    rows, *lacking_extremes = (int(totals.size(term.valid).n.sum()) for term in counted)
    if not rows:
        sample.check_design()  # A fault in the weights is the better thing to report.
        raise DataError("No row of the subpopulation has every variable of the formula.")
    if refused != complete and (count := int(totals.size(refused).n.sum())):
        await refuse_values(sample, response.column, family_name, count)

    risk_sets = follow_up and RiskSets(follow_up, totals, complete, keys)
    if risk_sets and not risk_sets.n[risk_sets.is_event].any():
        raise DataError(f"No row of the model has the event {response.column.name}.")
    cells = Cells.of(totals.groups, sample.domains, keys)
    coding, codes = _coding(formula, totals, complete, cells, categorical, references)
    counts = [totals.by(cells.grouping).size(term.valid).n for term in counted]
    certain, valid = LevelSearch(coding, cells, codes).in_full_sample(counts), complete
    if certain.cells.any():
        valid = valid.also(Parameter("fitted", cells.grouping, np.where(certain.cells, np.nan, 1)))
        totals = await first_pass(valid)
    size = totals.size(valid)
    family, levels, response_codes = _family(totals, cells, valid, response, family_name)
    cells = replace(cells, domain=np.where(response_codes < 0, -1, cells.domain))
    coefficients = family.coefficients(coding.size)
    _require_small(cells.domain_count, len(coefficients.columns))

    matrix = DesignMatrix(formula, coding, sample.domains, valid, {}).centered_if_needed(
        totals, numerics
    )
    in_cells = sample.within(cells.grouping)
    sums = await least_squares(in_cells, matrix, cells, codes, responses, totals)
    matrix, design, aliased = sums.matrix, sums.design, sums.aliased
    fitted, constant, *offset = (np.einsum("dij,dj->di", sums.inverse, c) for c in sums.crossed)
    start = family.start(fitted, constant, sum(offset, 0 * constant))
    moments = quotient(sums.squares, size.weighted_n[:, None, None], 0)
    equations = _equations(family, design, response_codes, aliased, moments)
    if risk_sets:
        cell = cells.grouping.classify(whole.groups)[0][risk_sets.example]
        equations, start = await CoxEquations.started(in_cells, equations, risk_sets, cell, ties)
        coefficients = replace(coefficients, order=coefficients.order[1:])

    ones = np.ones((cells.domain_count, 1))
    intercept = design.with_predictors(
        1, [Predictor([Part(1, 0 * cells.domain)], None, design.each[0].offset)]
    )
    means = [
        quotient(totals.sum(valid.term("y", one)), size.weighted_n, 0)[:, None] for one in responses
    ]
    null_start = family.start(means[0], ones, sum(means[2:], 0 * ones))

    vectors = null_vectors(sums.squares, sums.inverse, aliased)
    reporting, shown_vectors = _reporting(matrix.to_given(len(ones)), vectors, aliased)
    needs_certain = np.zeros_like(aliased)
    if certain.cells.any():
        every_row = replace(matrix, valid=complete).predictors(cells, codes)
        before, _ = await least_squares_sums(in_cells, every_row, [], whole)
        needs_certain = _needs_lost_rows(before, sums, shown_vectors) & (certain.rows > 0)[:, None]
    return Setup(
        matrix=matrix,
        response=levels,
        coefficients=coefficients,
        equations=equations,
        start=np.where(equations.skipped, 0, start),
        null_equations=_equations(family, intercept, response_codes, ones == 0, ones[:, :, None]),
        null_start=null_start,
        null_vectors=family.on_coefficients(vectors) * aliased[:, None, coefficients.columns],
        reporting=family.on_coefficients(reporting),
        lacks_reference=_lacks_reference(coding, certain, shown_vectors)[:, coefficients.columns],
        certain=certain,
        needs_certain=needs_certain[:, coefficients.columns],
        outcome_counts=outcome_counts(valid, y, extremes),
        codes=codes,
        cell_sizes=totals.by(cells.grouping).size(valid),
        has_shares=sum(lacking_extremes) > rows,
        size=size,
        left_out=int(totals.size(EVERY_ROW).n.sum() - rows),
    )


def _coding(
    formula: Formula,
    totals: Totals,
    valid: ValidRows,
    cells: Cells,
    categorical: Sequence[Factor],
    references: Mapping[Factor, int],
) -> tuple[Coding, dict[Factor, Ints]]:
    """The design matrix's columns, and each cell's level of each categorical factor."""
    categories, codes = {}, {}
    for factor in categorical:
        levels, of_groups = find_levels(totals, valid, factor)
        _require_two_levels(factor, levels)
        categories[factor] = replace(levels, reference=references.get(factor, levels.reference))
        codes[factor] = of_groups[cells.example]
    return Coding(formula, categories), codes


def _refuse_exclusive_or(reader: Reader, formula: Formula) -> None:
    if reader.session.dialect != "spark":
        return
    for column in formula.columns:
        if reader.value(column).computed and "^" in unquoted(str(column.text)):
            raise QueryError(
                f"On Spark, the ^ in {column.name} is a bitwise operator, and not a power. Write "
                "pow(x, 2)."
            )


def _require_two_levels(factor: Factor, categories: Categories) -> None:
    if len(categories) < 2:
        raise DataError(
            f"{factor.column.name} has only the level {categories.names[0]} among the model's "
            "rows, so there is nothing to compare."
        )


def _require_small(domains: int, coefficients: int) -> None:
    require_few_coefficients(coefficients)
    if domains * coefficients**2 > MOST_ENTRIES:
        raise QueryError(
            f"{domains:,} models of {coefficients:,} coefficients are too many for one call. Fit "
            "fewer domains at once."
        )


def _family(
    totals: Totals, cells: Cells, valid: ValidRows, response: Factor, name: str
) -> tuple[Family, Categories | None, Ints]:
    """The family, and for a categorical response, the levels and each cell's level."""
    if name not in CATEGORICAL_FAMILIES:
        y, weight = response.column, totals.sum(valid.one)
        mean, squares = (
            quotient(totals.sum(valid.term("y", v)), weight, 0) for v in (y, product(y, y))
        )
        family = GlmFamily(glms()[name], y, mean, np.sqrt(np.maximum(squares - mean**2, 0)))
        return family, None, 0 * cells.domain
    levels, of_groups = find_levels(totals, valid, response)
    _require_two_levels(response, levels)
    if name == "multinomial" and len(levels) > MOST_MULTINOMIAL_LEVELS:
        raise QueryError(
            f"{response.column.name} has {len(levels):,} levels, and a multinomial model takes at "
            f"most {MOST_MULTINOMIAL_LEVELS}."
        )
    require_few_coefficients(len(levels) - 1)
    codes, weights = of_groups[cells.example], np.zeros((cells.domain_count, len(levels) + 1))
    np.add.at(weights, (cells.domain, codes), totals.by(cells.grouping).sum(valid.one))
    return CATEGORICAL_FAMILIES[name](weights[:, :-1], levels.reference), levels, codes


def _equations(
    family: Family, design: Predictors, response: Ints, aliased: Mask, moments: Floats
) -> Equations:
    coefficients, predictors = family.coefficients(design.size), family.predictors(design, response)
    values = len(predictors.gradient_terms([1] * len(predictors.each)))
    if values * (values + 3) // 2 > MOST_SUMS:
        raise QueryError("The model has too many numeric terms for so many levels of the response.")
    # Coefficients of different levels of the response are measured apart.
    columns, levels = coefficients.columns, coefficients.levels
    together = True if levels is None else levels[:, None] == levels
    skipped = aliased[:, columns] | coefficients.absent
    return Equations(
        family, predictors, response, skipped, moments[:, columns][:, :, columns] * together
    )


def _reporting(to_given: Floats, vectors: Floats, aliased: Mask) -> tuple[Floats, Floats]:
    """The map to the user's coefficients, with the aliased ones at 0, and its null vectors."""
    gross, vectors = np.abs(to_given) @ np.abs(vectors), to_given @ vectors
    for domain in np.flatnonzero(aliased.any(axis=1)):
        held, matrix = aliased[domain], to_given[domain]
        matrix -= vectors[domain][:, held] @ np.linalg.solve(
            vectors[domain][held][:, held], matrix[held]
        )
    return to_given, np.where(np.abs(vectors) < NEGLIGIBLE * gross, 0, vectors)


def _needs_lost_rows(before: Floats, after: LeastSquares, vectors: Floats) -> Mask:
    """The coefficients that move along a null vector which the loss of some rows has made.

    `before` is Σ w·x·xᵀ with those rows, and `vectors` are the null vectors without them.
    """
    _, already = invert(before, np.zeros_like(after.aliased))
    emptied = (column_sizes(after.squares) == 0) & (column_sizes(before) > 0)
    return np.asarray((vectors * (~already | emptied)[:, None]).any(axis=2))


def _lacks_reference(coding: Coding, certain: CertainLevels, vectors: Floats) -> Mask:
    """The estimates that depend on a reference level at which their domain has no rows."""
    lacking = np.zeros(vectors.shape[:2], bool)
    for factor, categories in coding.categories.items():
        without = ~certain.present[factor][:, categories.reference]
        columns = [factor in levels for _, levels in coding.columns]
        lacking[without] |= vectors[without][:, :, columns].any(axis=2)
    return lacking
