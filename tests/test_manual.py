"""The README, the manual's code samples and the notebooks run as written."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jkoop

ROOT = Path(__file__).parents[1]


def code_of(path):
    if path.suffix == ".md":
        return re.findall(r"^```python\n(.*?)^```", path.read_text("utf-8"), re.M | re.S)
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("docs/notebooks/*.ipynb"))]


@pytest.mark.parametrize("path", [page for page in PAGES if code_of(page)], ids=lambda path: path.name)
def test_samples_run_with_no_error_or_warning(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for number, code in enumerate(code_of(path), 1):
        exec(compile(code, f"{path.name}, sample {number}", "exec"), names)
    plt.close("all")
    assert names["jkoop"] is jkoop


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: jkoop\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(jkoop.__all__)
