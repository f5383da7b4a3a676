"""The Python in the README, the manual and examples/ runs."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import dtprob

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, flame, face, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dtprob.write_video("face.mp4", face[0])
    dtprob.write_landmarks("few.csv", np.where(np.arange(100)[:, None, None] % 9, np.nan, face[1]))
    dtprob.write_video("fire.mp4", flame)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)), {})


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
def test_examples(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed.split()
