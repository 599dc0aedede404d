"""The Python examples of each page run, in order."""

import re
from pathlib import Path

import numpy as np
import pytest

import jdentree as jd
from jdentree.network import some_rows

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}


@pytest.mark.parametrize("page", sorted(name for name, text in PAGES.items() if "```python" in text))
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(compile(example, page, "exec"), names)
    models = [value for value in names.values() if type(value) is jd.Network]  # and no stack
    assert models
    for net in models:
        assert any(net.graph.values())
        assert np.isfinite(net.log_prob(some_rows(net, 5))).all()
