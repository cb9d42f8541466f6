"""Run a program as a user of PostgreSQL would: each CSV file that it opens is a table there.

python .ci/on_postgres.py PROGRAM [ARGUMENT ...]
"""

import runpy
import sys
from functools import cache
from pathlib import Path

from pyarrow import csv

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "helpers"))

from servers import local_postgres

from sqlsurvey.estimation import opening

with local_postgres() as server:
    connect = opening.connect

    @cache
    def loaded(path):
        return server.load(
            csv.read_csv(path, convert_options=csv.ConvertOptions(strings_can_be_null=True))
        )

    def connect_there(source, **resources):
        is_csv = isinstance(source, str) and source.endswith((".csv", ".csv.gz"))
        if is_csv and Path(source).is_file():
            return connect(loaded(source), **resources | {"connection": server.url})
        return connect(source, **resources)

    opening.connect = connect_there
    del sys.argv[0]
    try:
        runpy.run_path(sys.argv[0], run_name="__main__")
    finally:
        print(f"{loaded.cache_info().currsize} files were tables on PostgreSQL.")
