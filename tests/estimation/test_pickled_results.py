"""A pickled result keeps its table, but can no longer read the data."""

import pickle

import pytest
from score_samples import opened
from support import refused

from sqlsurvey import QueryError

CALLS = {
    "means": lambda s: s.mean("y", by="g", test_value=20),
    "quantiles": lambda s: s.quantile("y", by="g"),
    "correlations": lambda s: s.correlation("y", "x", by="g"),
    "a query": lambda s: s.query("SELECT sum(y) / sum(x) FROM survey GROUP BY ROLLUP (g)"),
    "a contrast": lambda s: s.total("y", by="g").contrast([1, -1]),
}


@pytest.mark.parametrize("call", CALLS)
def test_the_table_and_its_exports_survive(call, tmp_path):
    with opened("two stages") as survey:
        result = CALLS[call](survey)
        stored = pickle.dumps(result)
    copy = pickle.loads(stored)
    assert copy.to_arrow().equals(result.to_arrow())
    assert copy.to_pandas().equals(result.to_pandas())
    assert copy.components().equals(result.components())
    assert (len(copy), str(copy), copy.sql) == (len(result), str(result), result.sql)
    assert copy._repr_html_() == result._repr_html_()
    result.write(tmp_path / "result.csv")
    copy.write(tmp_path / "copy.csv")
    assert (tmp_path / "copy.csv").read_bytes() == (tmp_path / "result.csv").read_bytes()


def test_only_the_original_can_read_the_data_again():
    with opened("clusters") as survey:
        result = survey.mean("y", by="g")
        copy = pickle.loads(pickle.dumps(result))
        with refused(QueryError):
            copy.covariance()
        with refused(QueryError):
            copy.contrast([1, -1])
        assert result.covariance().shape == (2, 2)
