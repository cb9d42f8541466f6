import pytest

from sqlsurvey.data.opening import resolve
from sqlsurvey.data.relation import Relation
from sqlsurvey.engines.duckdb import DuckDBEngine


@pytest.fixture(scope="module")
def engine():
    engine = DuckDBEngine()
    yield engine
    engine.close()


@pytest.fixture(scope="module")
def read(engine):
    """Scan a source or a relation, giving each column's values, with `ids` and `labels` too.

    Rows come sorted by the first column, since a scan keeps no order.
    """

    def read(source, columns=None, keys=None):
        relation = source if isinstance(source, Relation) else resolve(source, engine)
        columns = columns or relation.columns
        with engine.session() as session:
            scan = relation.scan(session, columns, keys)
            table = session.fetch("data/rows", table=scan.table, columns=())
        table = table.sort_by(columns[0])
        values = {name: table[name].to_pylist() for name in columns}
        for role, names in {"ids": scan.ids, "labels": scan.labels}.items():
            values |= {(role, name): table[other].to_pylist() for name, other in names.items()}
        return values

    return read


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
