"""A model's coefficients, as a statistic.

They solve Σ w·u = 0, where u is a row's slope of the log likelihood. A row's score is then A⁻¹·u,
where A is the information. Replicates solve the same equations under their own weights.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, Mask, quotient
from sqlsurvey.basics.notes import Note
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.safeguards import VALUE_ROUNDING
from sqlsurvey.core.scores import Matrix, Scores
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import Term
from sqlsurvey.core.totals import Totals
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.statistics.models.categorical import Ordinal
from sqlsurvey.statistics.models.certain_levels import any_cells
from sqlsurvey.statistics.models.cox import CoxEquations
from sqlsurvey.statistics.models.formula import Factor, Formula
from sqlsurvey.statistics.models.linear_algebra import invert, quadratic
from sqlsurvey.statistics.models.lone_levels import LoneLevels, lone_levels
from sqlsurvey.statistics.models.newton import CONVERGED, ROUNDING, Refits, Solved, newton
from sqlsurvey.statistics.models.setup import Setup, set_up

_MOST_NUMBERS = 20_000_000
"""How many of the cells' sums the replicates may have in Python at once."""


@dataclass(frozen=True, eq=False)
class ModelFit(Fit):
    """The coefficients as they are shown, and the solution that margins and tests start from."""

    setup: Setup = field(kw_only=True)
    solved: Linearized = field(kw_only=True)
    """Every domain's coefficients as they were solved for: of the fitted columns, 0 if aliased."""
    r_squared: Floats = field(kw_only=True)
    design_df: Floats = field(kw_only=True)
    lone: LoneLevels = field(kw_only=True)


@dataclass(frozen=True)
class _Solution:
    solved: Solved
    estimates: Linearized
    r_squared: Floats
    noise: Floats


@dataclass(frozen=True, eq=False)
class Regression(Statistic):
    """One model in each domain."""

    formula: Formula
    family: str
    residual_df: bool
    """True to take the number of coefficients, less one, off the degrees of freedom."""
    references: Mapping[Factor, int] = field(default_factory=dict)
    """The levels that take the place of references whose rows leave the fit."""
    ties: str = "efron"
    name = "coefficient"

    @property
    def categories(self) -> tuple[Column, ...]:
        """All the formula's columns, since only their types show which are categorical."""
        return tuple(self.formula.columns)

    @property
    def scan_keys(self) -> tuple[Column, ...]:
        return tuple(factor.column for factor in self.formula.factors)

    async def fit(self, sample: DomainSample) -> Fit:
        setup = await set_up(
            sample, self.formula, self.family, self.valid, self.references, self.ties
        )
        in_cells = sample.within(setup.equations.predictors.cells)
        solve = self._solve_cox if self.formula.follow_up else self._solve
        found = await solve(in_cells, setup)
        solution, solved = found.solved, found.estimates
        count, size = solution.coefficients.shape
        order = (np.arange(count)[:, None] * size + setup.coefficients.order).ravel()
        domains = order // size

        failed = solution.failed[domains]
        has_rows = setup.size.n[domains] > 0
        certain = setup.needs_certain.ravel()[order] & ~failed
        absent = (setup.coefficients.absent | setup.lacks_reference).ravel()[order]
        absent &= ~failed & ~certain
        aliased = setup.equations.skipped.ravel()[order] & ~failed & ~certain & ~absent
        unknown = np.where(failed | certain | absent | aliased, np.nan, 1)
        notes = {
            Note.SEPARATED: solution.separated[domains],
            Note.UNCONVERGED: solution.unconverged[domains],
            Note.CERTAIN_LEVEL: certain,
            Note.ABSENT_LEVEL: absent & has_rows,
            Note.ALIASED: aliased & has_rows,
        }
        estimates = solved.combined(block_diagonal(setup.reporting)).take(order) * unknown
        predictors = setup.equations.predictors
        lone = await lone_levels(
            sample, setup.matrix.coding, predictors.domain, count, setup.codes, setup.cell_sizes
        )
        estimates = estimates.marked(
            {Note.LONE_LEVEL: lone.columns[:, setup.coefficients.columns].ravel()[order]}
        )
        columns = {name: names.take(order % size) for name, names in _labels(setup).items()}
        if isinstance(equations := setup.equations, CoxEquations):
            risk = equations.risk_sets
            events = np.bincount(risk.domain, risk.n * risk.is_event, count).astype(np.int64)
            columns["events"] = pa.array(events[domains])
            has_none = (events[domains] == 0) & has_rows
            notes = {note: mask & ~has_none for note, mask in notes.items()}
            notes[Note.NO_EVENTS] = has_none
            are_few = events <= (~equations.skipped).sum(axis=1)
            estimates = estimates.marked({Note.FEW_EVENTS: are_few[domains] & ~np.isnan(unknown)})
        fit = Fit(estimates, setup.size.take(domains), domains, columns, notes, title=self.label)

        variance = await sample.variance(fit)
        variance = replace(variance, noise=variance.noise + found.noise.ravel()[order])
        df = variance.df
        if self.residual_df:
            variance = replace(
                variance, df=np.maximum(df + 1 - (~setup.equations.skipped).sum(axis=1)[domains], 0)
            )
        shown = vars(replace(fit, variance=variance))
        return ModelFit(
            **shown, setup=setup, solved=solved, r_squared=found.r_squared, design_df=df, lone=lone
        )

    async def _solve(self, sample: DomainSample, setup: Setup) -> _Solution:
        equations, predictors = setup.equations, setup.equations.predictors
        has_model = np.asarray(~equations.skipped.all(axis=1))
        # A response that never varies has no start, since its link is infinite.
        constant = np.asarray(has_model & ~np.isfinite(setup.start).all(axis=1))
        start, wanted = np.where(constant[:, None], 0, setup.start), has_model & ~constant
        solution = await newton(sample, equations, start, wanted & (not equations.family.is_linear))
        solution = replace(solution, separated=solution.separated | constant)
        null_deviance = await self._null_deviance(sample, setup, wanted)

        # The last pass also totals the scores by unit. Its step is the proof of convergence.
        coefficients = np.where(solution.failed[:, None], 0, solution.coefficients)
        counts = _replicated_counts(sample, setup)
        for attempts_left in (3, 2, 1, 0):
            row = equations.likelihood(coefficients)
            slopes = predictors.gradient_terms(row.slopes)
            products = predictors.information_terms(row.information)
            deviances = [predictors.valid.term("deviance", row.deviance), null_deviance]
            # A linear model's information is the first pass's.
            sums = [*products.values()] * (not equations.family.is_linear)
            totals = await sample.totals(*slopes, *counts, without_scores=[*sums, *deviances])
            information = equations.moments * setup.size.weighted_n[:, None, None]
            if sums:
                information = predictors.information(totals, products)
            inverse, _ = invert(information, equations.skipped | solution.failed[:, None])
            gradient = predictors.gradient(totals, slopes)
            step = np.einsum("dij,dj->di", inverse, gradient)
            if np.all(equations.size(step) <= 20 * CONVERGED) or not attempts_left:
                break
            coefficients = coefficients + step
        unsettled = equations.size(step) > 10 * ROUNDING
        solution = replace(
            solution, coefficients=coefficients + step, unconverged=solution.unconverged | unsettled
        )

        each = _refits(sample, setup, totals, slopes, counts, inverse)
        replicates = await self._refit(sample, setup, coefficients, each, wanted & ~solution.failed)
        solved = _linearized(solution, predictors.scores(totals, slopes), inverse, replicates)
        deviance, null = (totals.by(setup.matrix.domains).sum(term) for term in deviances)
        # A response with one value leaves only rounding to be explained.
        is_constant = null <= equations.family.deviance_rounding() * setup.size.weighted_n
        r_squared = np.where(solution.failed | is_constant, np.nan, 1 - quotient(deviance, null))
        noise = _noise(setup, information, inverse, coefficients, step)
        return _Solution(solution, solved, r_squared, noise)

    async def _solve_cox(self, sample: DomainSample, setup: Setup) -> _Solution:
        """The score residuals need the hazards at the solution, and so a pass of their own."""
        equations = setup.equations
        assert isinstance(equations, CoxEquations)
        wanted = np.asarray(~equations.skipped.all(axis=1))
        solution = await newton(sample, equations, setup.start, wanted)
        coefficients = np.where(solution.failed[:, None], 0, solution.coefficients)
        for attempts_left in (3, 2, 1, 0):
            hazards = await equations.hazards(sample, coefficients)
            inverse, _ = invert(hazards.information, equations.skipped | solution.failed[:, None])
            step = np.einsum("dij,dj->di", inverse, hazards.gradient)
            if np.all(equations.size(step) <= 20 * CONVERGED) or not attempts_left:
                break
            coefficients = coefficients + step
        unsettled = ~(equations.size(step) <= 10 * ROUNDING)
        solution = replace(
            solution, coefficients=coefficients + step, unconverged=solution.unconverged | unsettled
        )

        slopes, means = equations.residual_terms(hazards)
        counts = _replicated_counts(sample, setup)
        totals = await sample.totals(*slopes, *means, *counts)
        by_domain = totals.by(setup.matrix.domains)
        of_means = [by_domain[term].values[:, None] + by_domain[term].deviations for term in means]
        less = np.array([0 * of_means[0], *of_means]).T
        each = _refits(sample, setup, totals, slopes, counts, inverse, less)
        replicates = await self._refit(sample, setup, coefficients, each, wanted & ~solution.failed)
        scores = equations.residual_scores(by_domain, slopes, means)
        noise = _noise(setup, hazards.information, inverse, coefficients, step)
        solved = _linearized(solution, scores, inverse, replicates)
        return _Solution(solution, solved, np.full(len(step), np.nan), noise)

    async def _null_deviance(self, sample: DomainSample, setup: Setup, wanted: Mask) -> Term:
        """Each row's deviance under the model with only an intercept and any offset."""
        start = np.nan_to_num(setup.null_start, posinf=0, neginf=0)
        null = await newton(
            sample, setup.null_equations, start, wanted & bool(self.formula.offsets)
        )
        return setup.matrix.valid.term(
            "null_deviance", setup.null_equations.likelihood(null.coefficients).deviance
        )

    @staticmethod
    async def _refit(
        sample: DomainSample, setup: Setup, start: Floats, refits: Refits, wanted: Mask
    ) -> Floats:
        """Every domain's coefficients by replicates, from the full sample's solution."""
        at_once = max(1, _MOST_NUMBERS // setup.equations.numbers)
        found = np.empty((sample.replicate_count, start.size))
        for first in range(0, len(found), at_once):
            some = slice(first, first + at_once)
            one = await newton(sample, setup.equations, start, wanted, refits.take(some))
            values = np.where(one.lost | one.failed[..., None], np.nan, one.coefficients)
            found[some] = values.reshape(len(values), -1)
        return found.T


def _replicated_counts(sample: DomainSample, setup: Setup) -> Sequence[Term]:
    """The terms that show which levels are certain in a replicate, if any can be."""
    can_be_certain = len(setup.outcome_counts) > 1 and setup.matrix.coding.saturated_terms
    return setup.outcome_counts if sample.replicate_count and can_be_certain else []


def _linearized(
    solution: Solved, scores: Scores, inverse: Floats, replicates: Floats
) -> Linearized:
    """The coefficients, given the gradient's scores and the inverse of the information."""
    values = np.where(solution.failed[:, None], np.nan, solution.coefficients).ravel()
    scores = scores.combined(block_diagonal(inverse))
    return Linearized(values, scores, replicates - values[:, None], np.abs(values))


def _refits(
    sample: DomainSample,
    setup: Setup,
    totals: Totals,
    slopes: Sequence[Term],
    counts: Sequence[Term],
    inverse: Floats,
    less: Floats | float = 0,
) -> Refits:
    """Each replicate's first step, from the totals of the full sample's last pass.

    The gradient is the total of the `slopes` minus `less`, which is a Cox model's further part.

    A replicate that omits a level's only cases makes that level certain. Its rows then have no
    weight there, so that only the coefficients that need them lose their standard errors.
    """
    predictors, count = setup.equations.predictors, sample.replicate_count
    dropped = np.zeros((len(predictors.domain), count), bool)
    if counts:
        by_replicate = np.array([totals[term].replicates() for term in counts])
        for n in range(count):
            found = setup.certain.search.certain_cells(list(by_replicate[:, :, n]))
            dropped[:, n] = any_cells(found, len(dropped))
    sums = (one.values[:, None] + one.deviations for one in (totals[term] for term in slopes))
    gradients = predictors.to_coefficients(np.concatenate([one * ~dropped for one in sums])) - less
    guesses = np.einsum("dij,rdj->rdi", inverse, gradients)
    spread = np.sqrt((guesses**2).sum(axis=0) / max(count, 1))
    return Refits(np.arange(count), dropped.T, gradients, guesses, spread)


def _noise(
    setup: Setup, information: Floats, inverse: Floats, coefficients: Floats, step: Floats
) -> Floats:
    """The most variance that rounding can give a shown coefficient whose true variance is 0.

    That happens where the model fits every cluster exactly. The scores were taken `step` away from
    the solution, from linear predictors that were each rounded.
    """
    error = 4 * np.abs(quadratic(information, step))
    rounded = quadratic(np.abs(information), 4 * VALUE_ROUNDING * np.abs(coefficients))
    error += rounded / np.maximum(setup.size.n, 1)
    spread = ((setup.reporting @ inverse) * setup.reporting).sum(axis=2)
    return np.asarray(np.nan_to_num(error[:, None] * np.abs(spread)))


def block_diagonal(matrices: Floats) -> Matrix:
    """Each domain's matrix, as one that acts on all the domains' coefficients laid end to end."""
    count, rows, columns = matrices.shape
    blocks = matrices, np.arange(count), np.arange(count + 1)
    found = sparse.bsr_array(blocks, shape=(count * rows, count * columns)).tocsr()
    found.eliminate_zeros()
    return found


def _labels(setup: Setup) -> dict[str, pa.Array]:
    """Each coefficient's `term`, and its `level` if the response is categorical."""
    coefficients, names = setup.coefficients, setup.matrix.coding.names
    terms = pa.array(names, pa.string()).take(coefficients.columns)
    if setup.response is None or coefficients.levels is None:
        return {"term": terms}
    levels = pa.array(setup.response.names).take(
        pa.array(coefficients.levels, mask=coefficients.levels < 0)
    )
    if isinstance(setup.equations.family, Ordinal):
        terms = pa.array(["Threshold", *names[1:]]).take(coefficients.columns)
    return {"level": levels, "term": terms}
