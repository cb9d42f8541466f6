"""The keyword options that the estimating methods share, each with its type and its help."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, TypedDict

Names = str | Sequence[str] | Mapping[str, str]
Reliability = Literal["nchs", "dhs"] | Mapping[str, str] | None
ShareInterval = Literal["logit", "korn-graubard", "wilson", "wald"]


class DomainOptions(TypedDict, total=False):
    """The options that choose the rows of each estimate."""

    by: Annotated[
        Names | None,
        "Columns to group by. Each combination present is a domain, and NULL is a group.",
    ]
    where: Annotated[
        Names | None,
        "A condition in SQL that picks a subpopulation. The other rows stay in the design.",
    ]


class InferenceOptions(TypedDict, total=False):
    """The options for limits, tests, design effects and flags."""

    confidence: Annotated[float, "The level of the limits, 0.95 by default."]
    test_value: Annotated[
        float | Mapping[str, float] | None,
        'A number to test against, or one for each variable, like `{"age": 40}`. Adds `t` and `p`.',
    ]
    df: Annotated[
        Literal["design", "domain", "strata", "satterthwaite"] | float,
        'The degrees of freedom. "design" (the default) is first-stage units less strata. "domain" '
        'counts only the units and strata that hold the domain\'s rows, and "strata" every unit of '
        'those strata. "satterthwaite" allows for few or uneven clusters. Or a number, such as '
        "`math.inf` for normal limits.",
    ]
    deff: Annotated[
        Literal["sample", "domain"] | None,
        "Whether the design effect compares with a simple random sample as large as the whole "
        '"sample" (the default) or drawn from the "domain" alone. None skips design effects.',
    ]
    deff_fpc: Annotated[
        bool | None,
        "Whether that simple random sample is drawn without replacement. By default it is, unless "
        "the weights look scaled.",
    ]
    listwise: Annotated[bool, "Whether to use only the rows that are valid on every variable."]
    reliability: Annotated[
        Reliability,
        'Flags unreliable figures by "nchs", "dhs", or conditions on the result\'s columns, like '
        '`{"suppress": "n < 30", "caution": "cv > 0.2"}`. Adds `n_effective` and `flag`.',
    ]


class Options(DomainOptions, InferenceOptions, total=False):
    """The options of most estimating methods."""


class TableOptions(Options, total=False):
    """The options of `Survey.table`."""

    interval: Annotated[ShareInterval, "The limits of shares, as in `proportion`."]
