"""Rewrite the manual's tables from the experiments' numbers, and its pictures from its own samples."""

import contextlib
import json
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

from .tables import FIGURES, with_current_tables

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(path):
    if path.suffix == ".md":
        return re.findall(r"^```python\n(.*?)^```", path.read_text("utf-8"), re.M | re.S)
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


def run_samples(path, skipping=()):
    """In order, as one program, less the lines in `skipping`. It returns that program's names."""
    names = {"__name__": "__main__"}
    for number, code in enumerate(code_of(path), 1):
        kept = "\n".join("" if line in skipping else line for line in code.splitlines())
        exec(compile(kept, f"{path.name}, sample {number}", "exec"), names)
    plt.close("all")
    return names


def main():
    plt.switch_backend("Agg")
    plt.rcParams["savefig.dpi"] = 80
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in PAGES:
            page.write_text(with_current_tables(page.read_text("utf-8")), "utf-8")
            if "savefig" in "".join(code_of(page)):
                run_samples(page)
        for picture in Path().glob("*.png"):
            shutil.copy(picture, FIGURES)


if __name__ == "__main__":
    main()
