"""Correct standard errors for complex survey samples, computed where the data lies."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sqlsurvey.basics.question import Question
from sqlsurvey.data.options import Query, Source
from sqlsurvey.design.values import Design, Replicates, Stage
from sqlsurvey.errors import DataError, DesignError, QueryError, SurveyError, SurveyWarning
from sqlsurvey.survey import Survey

if TYPE_CHECKING:
    from sqlsurvey import planning
    from sqlsurvey.connection import Connection, connect
    from sqlsurvey.results import Estimates, Model, Table, stack
    from sqlsurvey.sample import Sample, select
    from sqlsurvey.sql_scripts import compile_sql, run_sql

__all__ = [
    "Connection",
    "DataError",
    "Design",
    "DesignError",
    "Estimates",
    "Model",
    "Query",
    "QueryError",
    "Question",
    "Replicates",
    "Sample",
    "Source",
    "Stage",
    "Survey",
    "SurveyError",
    "SurveyWarning",
    "Table",
    "compile_sql",
    "connect",
    "planning",
    "run_sql",
    "select",
    "stack",
]

# The names that PEP 249 asks of a module.
apilevel, threadsafety, paramstyle = "2.0", 2, "qmark"
Warning = SurveyWarning
Error = DatabaseError = InterfaceError = InternalError = OperationalError = SurveyError
IntegrityError = DataError
NotSupportedError = ProgrammingError = QueryError

# These load DuckDB, Arrow and NumPy, which `sqlsurvey --help` should not wait for.
_MODULES = {
    "Estimates": "results",
    "Model": "results",
    "Sample": "sample",
    "Table": "results",
    "select": "sample",
    "stack": "results",
    "run_sql": "sql_scripts",
    "compile_sql": "sql_scripts",
    "planning": "planning",
    "Connection": "connection",
    "connect": "connection",
    "load_ipython_extension": "notebook",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'sqlsurvey' has no attribute {name!r}")
    module = import_module(f"sqlsurvey.{_MODULES[name]}")
    value = module if name == _MODULES[name] else getattr(module, name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return list(__all__)
