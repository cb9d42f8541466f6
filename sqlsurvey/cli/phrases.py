"""Phrases of the library's messages that the command words differently.

`wording` respells an argument that is written as in Python, such as `skip=2`. These name theirs in
plain words, which no rule could tell from the rest of the sentence.
"""

FLAGGED = (
    # Designs and sources.
    "Give --weight (",
    "give --weight:",
    "set --singleton to",
    "lower --threads",
    "use --rate.",
    "use --population.",
    "does not use --rho.",
    "needs --rho.",
    "needs --scale.",
    "needs --coefficients.",
    "Give --multiplier:",
    "--decimal and --thousands can't",
    # Estimates and tables.
    "out with --where",
    "--within and --share make a line from the median. Leave them out, or --line.",
    "Give either --to or --successive",
    "column of --by",
    "so --margins needs",
    "Choose some with --at.",
    "--kind and --percent are for",
    "--tests and --letters compare",
    "Give --groups.",
    "--by and --groups",
    "--title, --transpose and --show shape",
    # Planning.
    "one of --sd, for a mean, and --proportion",
    "--n, --budget and --margin",
    "one of --n, the units to draw in each stratum, and --rate",
    "Give --budget,",
    "but --minimum in",
)
"""As the command says them. The library's are the same without the dashes."""

REWORDED = {
    "connection=duckdb.connect(path, read_only=True)": "--database FILE",
    "as Design(...) or as a TOML file": "with --weight, --strata and --cluster, or as a TOML file",
    "name its codes, Source(labels=...)": "name its codes, --define",
    "give the labels themselves, like labels={'race': {1: 'White'}}": "name codes with --define",
    "Define a column with another name, and drop this one": (
        "Give it another name with --define NEW=OLD, and --drop the old one"
    ),
    "give the replicates as a list": "repeat --replicates for each",
    "by with_columns": "by --define",
    "like {'suppress': 'n < 30 OR cv > 0.3', 'caution': 'cv > 0.15'}": (
        "like --reliability 'suppress=n < 30 OR cv > 0.3'"
    ),
    "as a list or a dict.": "with commas between.",
    "one of None, ": "one of ",
    "through Source(filesystem=...)": "in the store's usual settings",
    "run_sql": "'sqlsurvey run'",
}
"""The library's words, and the command's, for a command that has the flags that those name."""
