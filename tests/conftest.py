import signal

import pytest
from hypothesis import HealthCheck, settings
from servers import SPARKS, local_connect, local_postgres, local_spark, reading_tables_on

pytest.register_assert_rewrite("support")

# The usual run is the same every time. .ci/run runs "seeded" from a fixed seed, and
# `-m hypothesis --hypothesis-profile=thorough` looks for new failures, in about ten minutes of CPU.
# A test that needs more or fewer examples takes a multiple of `settings().max_examples`.
common = settings(deadline=None, database=None, suppress_health_check=list(HealthCheck))
settings.register_profile("repeatable", common, derandomize=True, max_examples=10)
settings.register_profile("seeded", common, derandomize=False, max_examples=32)
settings.register_profile("thorough", common, derandomize=False, max_examples=200)
settings.load_profile("repeatable")


@pytest.fixture
def ctrl_c():
    """Let SIGINT raise `KeyboardInterrupt`, even in a background job, which ignores the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def spark_session(tmp_path_factory):
    session = local_spark(tmp_path_factory.mktemp("spark"))
    yield session
    session.stop()


@pytest.fixture(scope="session")
def connect_session(tmp_path_factory):
    with local_connect(tmp_path_factory.mktemp("connect")) as session:
        yield session


@pytest.fixture(params=SPARKS)
def spark(request):
    """A classic session, and then one of Spark Connect."""
    return request.getfixturevalue(f"{request.param}_session")


@pytest.fixture(scope="session")
def postgres():
    with local_postgres() as server:
        yield server


@pytest.fixture
def source(request, monkeypatch):
    """Turns an Arrow table into a source on the engine that the test is run for."""
    if request.param in ("spark", "connect"):
        return request.getfixturevalue(f"{request.param}_session").createDataFrame
    if request.param == "postgres":
        from sqlsurvey.estimation import opening

        server = request.getfixturevalue("postgres")
        monkeypatch.setattr(opening, "connect", reading_tables_on(server.url, opening.connect))
        return server.load
    return lambda table: table
