"""Take a model's first pass, and state the equations that its coefficients solve."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from sqlsurvey.basics.arrays import Floats, Ints, Mask, quotient
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import SampleSize
from sqlsurvey.core.terms import EVERY_ROW, Expression, Operand, ValidRows, product
from sqlsurvey.core.totals import Totals
from sqlsurvey.errors import DataError, QueryError, counted
from sqlsurvey.models.categorical import Multinomial, Ordinal
from sqlsurvey.models.coding import Categories, Coding, require_few_coefficients
from sqlsurvey.models.design_matrix import (
    Cells,
    DesignMatrix,
    find_levels,
    least_squares_sums,
    numeric_products,
    summed,
)
from sqlsurvey.models.family import Coefficients, Family
from sqlsurvey.models.formula import Factor, Formula, unquoted
from sqlsurvey.models.glm import GlmFamily, glms
from sqlsurvey.models.linear_algebra import invert, null_vectors
from sqlsurvey.models.newton import Equations
from sqlsurvey.models.predictors import Part, Predictor, Predictors
from sqlsurvey.rows.reader import NUMERIC, Reader

CATEGORICAL_FAMILIES = {"multinomial": Multinomial, "ordinal": Ordinal}
MOST_MULTINOMIAL_LEVELS = 25
MOST_ENTRIES = 30_000_000
"""In all the domains' matrices of coefficients by coefficients."""
MOST_SUMS = 6_000
"""In one pass."""


@dataclass(frozen=True)
class Setup:
    """A model that is ready to be solved."""

    matrix: DesignMatrix
    response: Categories | None
    """The response's levels, if it is categorical."""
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
    size: SampleSize
    left_out: int
    """How many rows of the subpopulation lack a value."""


def is_categorical(reader: Reader, factor: Factor) -> bool:
    column = factor.column
    return (
        factor.is_categorical
        or reader.value(column).kind in ("text", "boolean")
        or (reader.has_value_labels(column) and not reader.is_labelled_quantity(column))
        or reader.is_ordered(column)
    )


async def set_up(
    sample: DomainSample, formula: Formula, family_name: str, valid: ValidRows
) -> Setup:
    reader, response = sample.scanner.reader, formula.response
    categorical = [factor for factor in formula.factors if is_categorical(reader, factor)]
    numerics = [factor for factor in formula.factors if factor not in categorical]
    by_level = family_name in CATEGORICAL_FAMILIES
    keys = [factor.column for factor in (*categorical, *[response] * by_level)]
    _check_response(reader, formula, family_name)
    _refuse_exclusive_or(reader, formula)

    # One pass gives the levels, the means, and the sums for least squares.
    y: Operand = 1 if by_level else response.column
    responses = [y, 1, *filter(None, [summed(formula.offsets)])]
    values = numeric_products(formula, categorical)
    products = [product(a, b) for a, b in combinations_with_replacement(values, 2)]
    products += [product(one, value) for one in responses for value in values] + [product(y, y)]
    products += [v for f in numerics for v in (f.column, product(f.column, f.column))]
    refused = _refused_rows(family_name, valid, y)
    terms = [valid.term("product", value) for value in dict.fromkeys(products)]
    totals = await sample.totals(plain=[*terms, refused.one], split_by=keys)
    size = totals.size(valid)
    if not size.n.any():
        _ = sample.scanner.design  # A fault in the weights is the better thing to report.
        raise DataError("No row of the subpopulation has every variable of the formula.")
    if refused != valid and (count := int(totals.size(refused).n.sum())):
        raise DataError(
            f"A {family_name} model takes a response of {glms()[family_name].takes}, but "
            f"{response.column.name} is something else on {counted(count, 'row')}."
        )

    cells = Cells.of(totals.groups, sample.domains, keys)
    found = {factor: find_levels(totals, valid, factor) for factor in categorical}
    for factor, (categories, _) in found.items():
        _require_two_levels(factor, categories)
    coding = Coding(formula, {factor: categories for factor, (categories, _) in found.items()})
    codes = {factor: of_groups[cells.example] for factor, (_, of_groups) in found.items()}
    family, levels, response_codes = _family(totals, cells, valid, response, family_name)
    cells = replace(cells, domain=np.where(response_codes < 0, -1, cells.domain))
    coefficients = family.coefficients(coding.size)
    _require_small(cells.domain_count, len(coefficients.columns))

    matrix = DesignMatrix(formula, coding, sample.domains, valid, {}).centered_if_needed(
        totals, numerics
    )
    design, in_cells = matrix.predictors(cells, codes), sample.within(cells.grouping)
    squares, crossed = await least_squares_sums(in_cells, design, responses, totals)
    inverse, aliased = invert(squares, np.zeros(squares.shape[:2], bool))
    fitted, constant, *offset = (np.einsum("dij,dj->di", inverse, sums) for sums in crossed)
    start = family.start(fitted, constant, sum(offset, 0 * constant))
    moments = quotient(squares, size.weighted_n[:, None, None], 0)
    equations = _equations(family, design, response_codes, aliased, moments)

    ones = np.ones((cells.domain_count, 1))
    intercept = design.with_predictors(
        1, [Predictor([Part(1, 0 * cells.domain)], None, design.each[0].offset)]
    )
    means = [
        quotient(totals.sum(valid.term("y", one)), size.weighted_n, 0)[:, None] for one in responses
    ]
    null_start = family.start(means[0], ones, sum(means[2:], 0 * ones))

    vectors = null_vectors(squares, inverse, aliased)
    reporting, shown_vectors = _reporting(
        coding.uncentering(matrix.centers, len(ones)), vectors, aliased
    )
    in_cell = totals.by(cells.grouping).size(valid).n
    lacking = _lacks_reference(coding, design, codes, in_cell, shown_vectors)
    return Setup(
        matrix,
        levels,
        coefficients,
        equations,
        np.where(equations.skipped, 0, start),
        _equations(family, intercept, response_codes, ones == 0, ones[:, :, None]),
        null_start,
        family.on_coefficients(vectors) * aliased[:, None, coefficients.columns],
        family.on_coefficients(reporting),
        lacking[:, coefficients.columns],
        size,
        int(totals.size(EVERY_ROW).n.sum() - size.n.sum()),
    )


def _check_response(reader: Reader, formula: Formula, family: str) -> None:
    response = formula.response
    if (
        response.is_categorical
        and family != "multinomial"
        and (response.reference or family != "ordinal")
    ):
        raise QueryError(
            f"C() around the response is for family='multinomial'. For a {family} model of one "
            f"level, write a condition such as {response.column.name} = 1."
        )
    if family == "ordinal":
        if () not in formula.terms:
            raise QueryError("An ordinal model's thresholds are its intercept, so keep it.")
        kind = reader.value(response.column).kind
        if kind not in NUMERIC and not reader.is_ordered(response.column):
            raise DataError(
                f"An ordinal model takes a number or an ordered category, but "
                f"{response.column.name} is neither. Number its levels with CASE."
            )


def _refuse_exclusive_or(reader: Reader, formula: Formula) -> None:
    if reader.session.dialect != "spark":
        return
    for column in formula.columns:
        if reader.value(column).computed and "^" in unquoted(str(column.text)):
            raise QueryError(
                f"On Spark, the ^ in {column.name} is a bitwise operator, and not a power. Write "
                "pow(x, 2)."
            )


def _refused_rows(family: str, valid: ValidRows, y: Operand) -> ValidRows:
    """The rows whose response the family can't take, or `valid` itself if it takes any."""
    if family not in glms() or not (condition := glms()[family].refused):
        return valid
    return ValidRows(*valid.required, Expression(f"CASE WHEN {condition} THEN 1 END", y=y))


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
    """The family, with the response's levels and each cell's level if it is categorical."""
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


def _reporting(uncentering: Floats, vectors: Floats, aliased: Mask) -> tuple[Floats, Floats]:
    """The map to the user's coefficients, with the aliased ones at 0, and its null vectors."""
    vectors = uncentering @ vectors
    for domain in np.flatnonzero(aliased.any(axis=1)):
        held, matrix = aliased[domain], uncentering[domain]
        matrix -= vectors[domain][:, held] @ np.linalg.solve(
            vectors[domain][held][:, held], matrix[held]
        )
    return uncentering, vectors


def _lacks_reference(
    coding: Coding, design: Predictors, codes: dict[Factor, Ints], rows: Floats, vectors: Floats
) -> Mask:
    """Where a domain has no rows at a reference level, what depends on the choice of another."""
    lacking = np.zeros(vectors.shape[:2], bool)
    for factor, categories in coding.categories.items():
        at_reference = (codes[factor] == categories.reference) & (rows > 0)
        without = ~np.isin(np.arange(len(vectors)), design.domain[at_reference])
        columns = [factor in levels for _, levels in coding.columns]
        lacking[without] |= vectors[without][:, :, columns].any(axis=2)
    return lacking
