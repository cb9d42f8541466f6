"""The notes that a row of a result can have. Code tests for a member, and never for its words."""

from collections.abc import Iterable, Mapping
from enum import Enum

from sqlsurvey.basics.arrays import Mask

_SEPARATOR = "; "
_TEST = ("t", "p")
_INFERENCE = ("ci_low", "ci_high", "moe", *_TEST)
_DEFF = ("deff", "deft")
_FLAG = ("flag",)


class Note(Enum):
    """A reason why a figure is null, or is to be read with care."""

    # Why there is no estimate.
    NO_ROWS = "no valid rows"
    ZERO_DENOMINATOR = "the denominator is zero"
    ZERO_X_TOTAL = "the total of x is zero"
    CONSTANT_X = "x does not vary"
    CONSTANT_VARIABLE = "a variable does not vary"
    ONE_ROW_ONLY = "one row shows no spread"
    NEGATIVE_WEIGHTS = "negative weights make the variance negative"
    NO_GINI = "the total is not positive, so no Gini"
    NO_GAP = "the line is not positive, so no gap"
    NO_BOTTOM = "the total of the bottom is not positive, so no ratio"
    NO_TOP = "no value lies above the top's cutoff, so only ties='split' has a ratio"
    EMPTY_STANDARD_LEVEL = "a level of the standard has no valid rows here"
    UNDEFINED = "the expression is undefined"
    NO_DIGITS = "its terms are so nearly equal that rounding leaves no digits"
    PART_UNDEFINED = "it takes a row that has no estimate"
    NOT_IN_IMPUTATION = "an imputation has no such rows"
    SEPARATED = "separation: the predictors give some rows' response for certain, so no estimate"
    UNCONVERGED = "the fit does not converge, perhaps from separation, so no estimate"
    ALIASED = "aliased: the rows can't tell this term from those before it"
    CERTAIN_LEVEL = (
        "it needs a level that predicts the response for certain, whose rows have left the fit"
    )
    ABSENT_LEVEL = "the domain lacks a level that this term needs"
    NO_MODEL = "the model has no estimates here"
    MARGIN_UNKNOWN = (
        "it needs a coefficient that can't be estimated, or a factor has no value there"
    )
    NO_EVENTS = "no row here has the event"
    PAST_FOLLOW_UP = "no row is followed for so long"
    EXP_TOO_LARGE = "its exp is too large to hold"

    # Why there is no standard error, or why it is 0.
    ONE_CLUSTER = "its rows lie in one cluster, so the variance is unknown"
    ONE_ROW = "its rows lie in one row, so the variance is unknown"
    ONE_RESPONDENT = "it has one respondent, so the variance is unknown"
    ONLY_SINGLETONS = "each of its strata has one unit, so the variance is unknown"
    ONLY_NONRESPONSE = "its error is all from nonresponse, which takes 'bootstrap' replicates"
    REPLICATE_UNDEFINED = "some replicates give no estimate, so the variance is unknown"
    LONE_LEVEL = "it needs a level whose rows lie in one unit, so the variance is unknown"
    FEW_EVENTS = "there are no more events than coefficients, so the variance is unknown"
    LONE_STANDARD_LEVEL = "a level of the standard has too few units here for an se"
    PART_WITHOUT_SE = "it takes an estimate that has no se"
    NO_SLOPE = "the expression has no slope here, so no se"
    TOO_LARGE = "it is too large to square, so no se"
    NEGATIVE_VARIANCE = "the estimated variance is negative"
    HEAPED = "many rows are tied at the estimate, so no se: interpolate gives one"
    HEAPED_LINE = "the incomes are heaped about the median, so its line has no se: give line"
    FLAT_LIMITS = "the limits fall on one value, so no se"
    LIMIT_BEYOND_SAMPLE = "a limit lies beyond the sample, so no se"
    FIXED_BY_TOTALS = "the known totals leave it no error"

    # Notes that bear only on some columns.
    ZERO_SE_BY_LUCK = (
        "it takes an estimate whose se is 0 by the luck of the draw, so no limits or test",
        _INFERENCE,
    )
    NO_DF = ("no degrees of freedom, so no limits", _INFERENCE)
    NO_LOG_LIMITS = ("the estimate is not positive, so no log limits", _INFERENCE)
    NO_FISHER_LIMITS = ("the correlation is perfect, so no limits", _INFERENCE)
    NO_SHARE_LIMITS = ("such a share has no limits of this kind", _INFERENCE)
    NO_TEST = ("se is 0, so no test", _TEST)
    NO_TEST_ON_SCALE = ("no test on the scale of these limits", _TEST)
    NO_CV = ("the estimate is 0, so no cv", ("cv",))
    NO_DEFF = ("the values do not vary, so no deff", _DEFF)
    SCALED_WEIGHTS = ("weights look scaled, so deff is against replacement", _DEFF)
    CENSUS_DEFF = ("n is not below the sum of weights, so deff needs deff_fpc=False", _DEFF)

    # NCHS's standards.
    UNRATED = "NCHS has no standard for this statistic"
    FEW_CASES = ("suppress: it counts fewer than 10 rows", _FLAG)
    FEW_EFFECTIVE_CASES = ("suppress: the effective n is below 10", _FLAG)
    WIDE_FOR_COUNT = ("suppress: the interval is over 160% of the count", _FLAG)
    SMALL_EFFECTIVE_N = ("suppress: the effective n is below 30", _FLAG)
    WIDE_INTERVAL = ("suppress: the interval is 30 points wide or more", _FLAG)
    WIDE_FOR_SHARE = ("suppress: the interval is over 130% of the share", _FLAG)
    NO_LIMITS_TO_RATE = ("suppress: it has no limits to be judged by", _FLAG)
    EXTREME_SHARE = ("caution: the share is 0 or 1", _FLAG)
    WIDE_FOR_COMPLEMENT = ("caution: the interval is over 130% of the share's complement", _FLAG)
    FEW_DF = ("caution: there are fewer than 8 degrees of freedom", _FLAG)

    def __init__(self, text: str, columns: tuple[str, ...] = ()) -> None:
        self.text = text
        self.columns = columns
        """The result's columns that the note is about. Empty if it is about the whole row."""


Notes = Mapping[Note, Mask]
"""For each note, the estimates that have it."""


def note_text(notes: Iterable[Note]) -> str | None:
    """A row's notes as the result's column `note` holds them."""
    return _SEPARATOR.join(note.text for note in notes) or None
