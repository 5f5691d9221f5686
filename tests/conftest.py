import shutil
import signal

import pytest
from hypothesis import HealthCheck, settings
from support import Shell

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--system", action="store_true", help="also run the tests marked `system`")


def pytest_configure():
    """`nohup` and a script's `&` ignore these, and the processes that tests signal would too."""
    for number, usual in (
        (signal.SIGINT, signal.default_int_handler),
        (signal.SIGHUP, signal.SIG_DFL),
    ):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, usual)


def pytest_runtest_setup(item):
    """Once asked for, a system test fails rather than skips, so that CI cannot lose it."""
    for mark in item.iter_markers("system"):
        if not item.config.getoption("--system"):
            pytest.skip(f"needs {mark.kwargs['needs']}; run with --system")
        missing = [tool for tool in mark.args if shutil.which(tool) is None]
        assert not missing, f"install {missing}; .ci/run lists the packages"


@pytest.fixture
def shell(tmp_path, monkeypatch):
    """Runs commands in an empty folder, which is also the test's own working folder."""
    monkeypatch.chdir(tmp_path)
    own = Shell(tmp_path)
    yield own
    own.close()
