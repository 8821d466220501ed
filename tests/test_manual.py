"""Every example and every Python block of the README and the manual runs."""

import re
import runpy
import shutil
import sys

import matplotlib.pyplot as plt
import pytest
from support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))


# Those that compile the same code share a worker. A group also starts early, as the longest should.
GROUPS = {
    "first plan": ("README", "tutorial", "quickstart", "delay_time"),
    "pipes": ("guide", "next_inspections"),
    "papers": ("okumura", "christer_wang_1995", "wear_monitoring"),
}


def grouped(paths):
    def marks(path):
        return [pytest.mark.xdist_group(name) for name in GROUPS if path.stem in GROUPS[name]]

    return [pytest.param(path, id=path.stem, marks=marks(path)) for path in paths]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples" / "pipe_readings.csv", tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])
    yield
    plt.close("all")


@pytest.mark.parametrize("page", grouped(filter(blocks, PAGES)))
def test_a_page_runs_from_top_to_bottom(page, capsys):
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, page, "exec"), namespace)
    assert "NOT_CONVERGED" not in capsys.readouterr().out


@pytest.mark.parametrize("path", grouped(EXAMPLES))
def test_an_example_gives_a_result(path, tmp_path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed or list(tmp_path.glob("*.png"))
    assert "NOT_CONVERGED" not in printed
    if path.stem == "learn_from_cost":
        _, stalled, *_, trained = re.findall(r"(\d+) held-out .* ([\d.]+)%", printed)
        assert (stalled[0], trained[0]) == ("128", "0") and float(trained[1]) < 2


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
