"""A call whose arguments do not fit gets a QueryError that lists the right ones."""

import pyarrow as pa
import pytest

from sqlsurvey import Design, QueryError, Source, Survey, planning

ROWS = pa.table({"y": [1, 2, 4]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.regress("y ~ 1", deff=None), "regress has no argument deff.*formula, family"),
        (lambda s: s.trim(uper=3), "Did you mean 'upper'.*lower, upper, relative, by"),
        (lambda s: s.check(by="y"), "check has no argument by. It takes no arguments"),
        (lambda s: s.mean("y", wehre="y > 1"), "Did you mean 'where'.*The options are by, where"),
        (lambda s: s.mean(), "missing a required argument: 'variables'"),
        (lambda s: s.mean("y").to_arrow(1), "too many positional arguments"),
        (lambda s: s.mean("y").compare("y", against=1), "compare has no argument against"),
        (lambda s: Survey(ROWS, Design(1), weight="y"), "Survey has no argument weight"),
        (lambda s: Design(weights="y"), "Design has no argument weights. Did you mean 'weight'"),
        (lambda s: Source("a.csv", sep=";"), "Source has no argument sep.*delimiter"),
        (lambda s: planning.sample_size(error=1), "sample_size has no argument error"),
    ],
)
def test_the_message_lists_the_arguments(call, message):
    with pytest.raises(QueryError, match=message):
        call(Survey(ROWS, Design(1)))
