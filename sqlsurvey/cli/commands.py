"""The commands: what each takes, what runs it, and its examples."""

from collections.abc import Sequence
from functools import partial

from sqlsurvey.cli import actions, columns, regress, sampling, scripts, tables, weighting
from sqlsurvey.cli.command import Command, Positionals
from sqlsurvey.cli.comparing import COMPARISONS
from sqlsurvey.cli.flags import Group
from sqlsurvey.cli.inequality import POVERTY, SHARE_RATIO
from sqlsurvey.cli.opening import DEFINITIONS, DESIGN, IMPUTATIONS, REPLICATES
from sqlsurvey.cli.options import DOMAINS, ENGINE, INFERENCE, OUTPUT, PLOT, SQL
from sqlsurvey.cli.particular import LIMITS, MEANS, PROPORTIONS, QUANTILES
from sqlsurvey.cli.reading import READING
from sqlsurvey.cli.streams import LAYOUT


def _estimating(
    summary: str, positionals: Positionals, *examples: str, own: Sequence[Group] = (DOMAINS,)
) -> Command:
    """Make a command that calls the `Survey` method of the same name.

    `positionals` are the method's arguments, which follow the source on the command line. `own`
    are the groups of options that it takes besides those of every estimating command.
    """
    return Command(
        summary,
        {**_SOURCE, **positionals},
        (
            *(*own, *_SURVEY, INFERENCE, COMPARISONS),
            *(READING, OUTPUT, LAYOUT, PLOT, ENGINE, SQL),
        ),
        partial(actions.estimate, positionals=tuple(positionals)),
        examples,
    )


_SURVEY = (DESIGN, REPLICATES, IMPUTATIONS, DEFINITIONS)
_VALUE = "a column or a row-level SQL expression"
_SOURCE = {
    "source": {
        "metavar": "SOURCE",
        "help": "a file, folder, quoted glob, URL, SELECT or @FILE.sql; with --database, a table",
    }
}
_VARIABLES = {"variables": {"metavar": "VARIABLE", "nargs": "+", "help": _VALUE}}
_NHANES = "--weight WTMEC2YR --strata SDMVSTRA --cluster SDMVPSU"
_SCHOOLS = "--weight pw --strata stype --population fpc"
_DESIGN_FILE = "--design examples/schools.toml"

COMMANDS = {
    "describe": _estimating(
        "estimate each variable's mean and total",
        _VARIABLES,
        f"describe examples/apistrat.csv enroll api00\n{_SCHOOLS}",
        f"describe examples/apistrat.csv enroll --by stype\n{_DESIGN_FILE}",
    ),
    "count": _estimating(
        "estimate the size of the population",
        {},
        f"count examples/nhanes.csv --by race --by agecat\n{_NHANES}",
        own=(LIMITS, DOMAINS),
    ),
    "total": _estimating(
        "estimate population totals",
        _VARIABLES,
        f"total examples/apistrat.csv enroll --output totals.csv\n{_DESIGN_FILE}",
        f"total examples/apistrat.csv enroll --by awards\n{_SCHOOLS}",
        f"total examples/nhanes.csv HI_CHOL --by race --interval log\n{_NHANES}",
        own=(LIMITS, DOMAINS),
    ),
    "mean": _estimating(
        "estimate means, or the share that meets a condition",
        _VARIABLES,
        f'mean examples/nhanes.csv HI_CHOL --by race --where "RIAGENDR = 2"\n{_NHANES}',
        f'mean examples/apistrat.csv "api00 > api99" --test-value 0.5\n{_SCHOOLS} --format json',
        "mean examples/apistrat.csv api00 --by awards\n"
        f"--standardize stype E=0.7 M=0.2 H=0.1\n{_SCHOOLS}",
        f"mean examples/nhanes.csv HI_CHOL --by race --compare race --to 2\n{_NHANES}",
        own=(MEANS, DOMAINS),
    ),
    "proportion": _estimating(
        "estimate the share of each level of each variable",
        _VARIABLES,
        f"proportion examples/nhanes.csv race --by agecat --plot race.png\n{_NHANES}",
        f"proportion examples/nhanes.csv HI_CHOL --interval korn-graubard\n{_NHANES}",
        own=(PROPORTIONS, DOMAINS),
    ),
    "quantile": _estimating(
        "estimate medians and other quantiles",
        _VARIABLES,
        f"quantile examples/apistrat.csv enroll --q 0.25,0.5,0.75\n{_SCHOOLS}",
        own=(QUANTILES, DOMAINS),
    ),
    "ratio": _estimating(
        "estimate the ratio of two totals",
        {
            "numerator": {"metavar": "NUMERATOR", "help": _VALUE},
            "denominator": {"metavar": "DENOMINATOR", "help": "likewise"},
        },
        f"ratio examples/apistrat.csv api.stu enroll --by stype\n{_SCHOOLS}",
        own=(LIMITS, DOMAINS),
    ),
    "variance": _estimating(
        "estimate each variable's variance in the population",
        _VARIABLES,
        f"variance examples/apistrat.csv api00 api99\n{_SCHOOLS}",
    ),
    "std": _estimating(
        "estimate standard deviations in the population",
        _VARIABLES,
        f'std examples/apistrat.csv gain --define "gain=api00 - api99"\n{_SCHOOLS}',
    ),
    "correlation": _estimating(
        "estimate Pearson's correlation of two variables",
        {"a": {"metavar": "A", "help": _VALUE}, "b": {"metavar": "B", "help": "likewise"}},
        f"correlation examples/apistrat.csv api00 meals --by stype\n{_SCHOOLS}",
    ),
    "geometric-mean": _estimating(
        "estimate geometric means of positive variables",
        _VARIABLES,
        f"geometric-mean examples/apistrat.csv enroll --by stype\n{_SCHOOLS}",
    ),
    "gini": _estimating(
        "estimate Gini coefficients",
        _VARIABLES,
        f"gini examples/apistrat.csv enroll --by stype\n{_SCHOOLS}",
    ),
    "poverty": _estimating(
        "estimate the poverty rate, gap or severity",
        _VARIABLES,
        f"poverty examples/apistrat.csv enroll --within stype\n{_SCHOOLS}",
        f"poverty examples/apistrat.csv api00 --line 600 --alpha 1\n{_SCHOOLS}",
        own=(POVERTY, DOMAINS),
    ),
    "share-ratio": _estimating(
        "estimate the top's total over the bottom's",
        _VARIABLES,
        f"share-ratio examples/apistrat.csv enroll --q 0.1\n{_SCHOOLS}",
        own=(SHARE_RATIO, DOMAINS),
    ),
    "table": Command(
        "make a prevalence table, a Table 1 or a banner book",
        {**_SOURCE, "variables": tables.VARIABLES},
        (
            *(tables.TABLE, PROPORTIONS, DOMAINS, *_SURVEY, INFERENCE),
            *(READING, OUTPUT, LAYOUT, PLOT, ENGINE, SQL),
        ),
        tables.table,
        (
            'table examples/nhanes.csv "HI_CHOL = 1" --groups agecat\n'
            f"--groups race --reliability nchs --transpose\n{_NHANES}",
            "table examples/apistrat.csv api00 awards --groups stype --tests\n"
            f"--output table.html {_DESIGN_FILE}",
        ),
    ),
    "independence": Command(
        "test whether two categorical columns are independent",
        {
            **_SOURCE,
            "a": {"metavar": "A", "help": _VALUE},
            "b": {"metavar": "B", "help": "likewise"},
        },
        (tables.INDEPENDENCE, *_SURVEY, READING, OUTPUT, ENGINE),
        tables.independence,
        (f"independence examples/nhanes.csv HI_CHOL race\n{_NHANES}",),
    ),
    "regress": Command(
        "fit a regression model",
        {**_SOURCE, "formula": regress.FORMULA},
        (
            *(regress.MODEL, regress.RESULTS, DOMAINS, *_SURVEY),
            *(READING, OUTPUT, LAYOUT, PLOT, ENGINE, SQL),
        ),
        regress.regress,
        (
            'regress examples/nhanes.csv "HI_CHOL ~ agecat + C(race)"\n'
            f"--family logistic --exp\n{_NHANES}",
            f'regress examples/apistrat.csv "api00 ~ meals + stype" --test stype\n{_DESIGN_FILE}',
        ),
    ),
    "query": _estimating(
        "answer a SELECT for the population, with standard errors",
        {"sql": {"metavar": "SQL|@FILE", "help": "one SELECT ... FROM survey, or @ and its file"}},
        "query examples/nhanes.csv\n"
        f'"SELECT race, avg(HI_CHOL) FROM survey GROUP BY ROLLUP (race)"\n{_NHANES}',
        f"query examples/apistrat.csv @examples/schools.sql\n{_DESIGN_FILE}",
        own=(LIMITS,),
    ),
    "run": Command(
        "run a SQL script, in which se() is a function",
        scripts.SCRIPT,
        (scripts.RUNNING,),
        scripts.run,
        ("run examples/cholesterol.sql --database warehouse.duckdb",),
    ),
    "compile": Command(
        "turn a script into one SELECT that needs only DuckDB",
        scripts.SCRIPT,
        (scripts.COMPILING,),
        scripts.compile_script,
        ("compile examples/scores.sql",),
    ),
    "check": Command(
        "check the design against the data, and summarise it",
        _SOURCE,
        (*_SURVEY, READING, OUTPUT, ENGINE),
        actions.check,
        (f"check examples/nhanes.csv\n{_NHANES}", f"check examples/apistrat.csv {_DESIGN_FILE}"),
    ),
    "weight": Command(
        "make replicates, adjust the weights, and save a public file",
        _SOURCE,
        (weighting.STEPS, weighting.SAVING, DESIGN, REPLICATES, DEFINITIONS, READING, ENGINE),
        weighting.weight,
        (
            f"weight examples/apistrat.csv {_DESIGN_FILE}\n"
            "--make-replicates bootstrap count=50 seed=1\n"
            "--rake examples/school_margins.csv --trim upper=1.5 relative\n"
            "--output public.csv --drop snum --save-design public.toml",
        ),
    ),
    "columns": Command(
        "list a source's columns, with their types and labels",
        _SOURCE,
        (READING, OUTPUT, ENGINE),
        columns.columns,
        ("columns examples/nhanes.csv",),
    ),
    "size": Command(
        "find the sample size that gives a margin of error",
        {},
        (sampling.SIZE,),
        sampling.size,
        (
            "size --margin 0.03 --proportion 0.5",
            "size --margin 10 --sd 128 --population 6194 --deff 1.5",
        ),
    ),
    "allocate": Command(
        "share a sample among strata",
        {
            "source": {
                "metavar": "SOURCE",
                "help": "a file or SELECT with a row for each stratum: its population and, as "
                "needed, sd and cost",
            }
        },
        (sampling.ALLOCATION, READING, sampling.ALLOCATION_OUTPUT),
        sampling.allocate,
        (
            'allocate "SELECT stype, count(*) AS population,\n'
            "stddev(api00) AS sd FROM 'examples/apipop.csv' GROUP BY 1 ORDER BY 1\"\n"
            "--n 200 --method neyman",
        ),
    ),
    "select": Command(
        "draw a sample from a frame, with its design",
        _SOURCE,
        (sampling.SELECTION, READING, sampling.SELECTION_OUTPUT, sampling.RESOURCES),
        sampling.select,
        (
            "select examples/apipop.csv --method srs --n 50 --strata stype\n"
            "--seed 1 --output sample.csv",
            "select examples/apipop.csv --method pareto --n 20 --cluster dnum\n"
            "--size api.stu --seed 1",
        ),
    ),
}
