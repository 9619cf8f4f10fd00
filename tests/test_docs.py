"""The tutorials, and the code in the README and the manual."""

import re
import shutil

import pytest

from biotfd.solver import settings
from support import ROOT, python, sweep

CODE = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if CODE.search(page.read_text())]
TUTORIALS = sorted(ROOT.glob("docs/*.ipynb"))


@pytest.fixture
def checkout(tmp_path):
    (tmp_path / "data").symlink_to(ROOT / "data")
    (tmp_path / "docs").mkdir()
    return tmp_path


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_code_of_a_page_runs(page, checkout, monkeypatch):
    monkeypatch.chdir(checkout)
    names = {}
    exec(compile("".join(CODE.findall(page.read_text())), page.name, "exec"), names)
    assert names.keys() > {"__builtins__"}


@pytest.mark.parametrize("tutorial", sweep(TUTORIALS, TUTORIALS[0]), ids=lambda path: path.stem)
def test_a_tutorial_runs_and_draws(tutorial, checkout):
    copy = checkout / "docs" / tutorial.name
    shutil.copy(tutorial, copy)
    python("-m", "jupyter", "execute", "--inplace", copy)
    assert copy.read_text().count('"image/png"') == tutorial.read_text().count('"image/png"') >= 2


def test_every_option_is_in_the_manual():
    assert set(re.findall(r"^\| `-biot_(\w+)`", (ROOT / "docs" / "options.md").read_text(), re.M)) == set(
        settings._OWN
    )
