"""The Python examples of each page run, in order, and its links lead somewhere."""

import re
from pathlib import Path

import numpy as np
import pytest

import jdentree as jd
from jdentree.network import some_rows

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", ROOT / "CHANGELOG.md", *ROOT.glob("docs/*.md")]}


def examples_in(path):
    return re.findall(r"```python\n(.*?)```", path.read_text(encoding="utf-8"), re.DOTALL)


def prose_of(path):
    return re.sub(r"```.*?```", "", path.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors_in(path):
    """The anchors that GitHub makes of a page's headings."""
    headings = re.findall(r"^#+ (.*)", prose_of(path), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def run(*examples):
    """The names that the examples define."""
    names = {}
    for example in examples:
        exec(example, names)
    return names


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", sorted(p for p in PAGES if examples_in(PAGES[p]) and p != "recipes.md"))
def test_examples_run(page):
    names = run(*examples_in(PAGES[page]))
    models = [value for value in names.values() if type(value) is jd.Network]  # and no stack
    assert models
    for net in models:
        assert any(net.graph.values())
        assert np.isfinite(net.log_prob(some_rows(net, 5))).all()


def test_each_recipe_runs_by_itself_and_does_what_it_says():
    serving, training, inference = map(run, examples_in(PAGES["recipes.md"]))
    assert serving["alarms"] == serving["events"][1:]
    assert serving["held_out"].equals(serving["latest"][-375:])  # the drift was found
    assert training["value"] < 0  # the truth has -0.19, and a model that ignores the signal about 1
    assert 1.7 < inference["posterior"].weight.mean() < 2.1  # the reading is 2, and the prior's mean 1.1
    assert inference["posterior"].length.mean() > 0.8  # the prior's is 0


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links_lead_to_a_file_and_a_heading(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose_of(PAGES[page])):
        target = PAGES[page].parent / name if name else PAGES[page]
        assert target.exists(), name
        assert not anchor or anchor in anchors_in(target), f"{name}#{anchor}"


@pytest.mark.parametrize("page", ["architecture.md", "format.md"])
def test_the_source_files_that_a_page_names_exist(page):
    named = re.findall(r"`(?!tests/)(\w+/[\w/]+\.py)`", prose_of(PAGES[page]))
    assert named
    assert [name for name in named if not (ROOT / "jdentree" / name).exists()] == []
