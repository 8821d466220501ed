import importlib
import inspect

import pytest
from harness import Case
from support import ROOT


def case_names(every):
    for path in sorted((ROOT / "tests" / "cases").glob("[a-z]*.py")):
        module = importlib.import_module(f"cases.{path.stem}")
        for name, _ in inspect.getmembers(module, inspect.isfunction):
            if name == "usual" or (every and not name.startswith("_")):
                yield f"{path.stem}.{name}"


def pytest_generate_tests(metafunc):
    # A case's tests go to one worker, which compiles it once.
    names = case_names(metafunc.config.getoption("every_case"))
    if "searchable" in metafunc.fixturenames:
        names = [name for name in names if Case(name).space is not None]
    if "case" in metafunc.fixturenames:
        params = [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in names]
        metafunc.parametrize("case", params, indirect=True)


@pytest.fixture
def case(request):
    return Case(request.param)


@pytest.fixture
def searchable(case):
    """A case whose policy has a continuous decision."""
    return case
