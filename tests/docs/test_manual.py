"""The README, the manual and the notebooks run as written, and their figures are the experiments'."""

import json
import re

import jax
import pytest

import jkoop
from experiments.manual import PAGES, ROOT, code_of, run_samples
from experiments.tables import numbers, power, with_current_tables

NOTEBOOKS = sorted(ROOT.glob("docs/notebooks/*.ipynb"))
NEED_FLOAT64 = (
    'jax.config.update("jax_enable_x64", True)',
    "assert np.allclose(model.K, model.dt * filters.T @ slopes)",
    "assert np.isclose(jax.jit(jax.grad(frequency))(0.2), 1)",
)


def text_of(name):
    return " ".join((ROOT / "docs" / name).read_text("utf-8").split())


@pytest.mark.parametrize("path", list(filter(code_of, PAGES + NOTEBOOKS)), ids=lambda path: path.name)
def test_samples_run_with_no_error_or_warning(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_samples(path)["jkoop"] is jkoop


@pytest.mark.filterwarnings("ignore:The data is float64, but JAX:jkoop.JkoopWarning")
@pytest.mark.parametrize("path", list(filter(code_of, PAGES)), ids=lambda path: path.name)
def test_samples_run_in_jaxs_default_precision(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(False):
        assert run_samples(path, skipping=NEED_FLOAT64)["jkoop"] is jkoop


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_are_stored_small_with_their_figures(path):
    outputs = [
        out for cell in json.loads(path.read_text("utf-8"))["cells"] for out in cell.get("outputs", [])
    ]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.get("name") == "stderr" for output in outputs) and path.stat().st_size < 300_000


def test_the_reference_lists_every_public_name():
    assert sorted(re.findall(r"::: jkoop\.(\w+)", text_of("api.md"))) == sorted(jkoop.__all__)


def test_every_status_has_a_remedy():
    assert all(f"| `{status.name}` |" in text_of("troubleshooting.md") for status in jkoop.Status)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_tables_are_the_experiments(path):
    page = path.read_text("utf-8")
    assert page == with_current_tables(page), "Run python -m experiments.manual."


def test_the_figures_in_the_papers_text_are_the_experiments():
    linear, lorenz, conjecture = map(numbers, ("linear", "lorenz", "conjecture"))
    worst = [power(linear[f"{name} error"]["worst"]) for name in ("eigenvalue", "forecast")]
    fine, diagonal = linear["crowding"]["fine"], [f"{x:.1f}" for x in lorenz["super-diagonal"]]
    growth, sigma, error = zip(*(system.values() for system in conjecture.values()), strict=True)
    for phrase in [
        f"the worst errors are {worst[0]} and {worst[1]}",
        f"to {power(fine['Derivative'][0])} at 1e-3",
        f"off by {power(fine['Differences'][0])}",
        f"to {power(lorenz['T against regression'])} in the Frobenius norm",
        f"= {lorenz['antisymmetry defect']:.3f}",
        f"runs {', '.join([*diagonal[:3], '…', *diagonal[-2:]])}",
        f"active {lorenz['share of time active']:.0%} of the time",
        f"{lorenz['switches within 0.5 of a burst']:.0%} of switches",
        "K differs by {K:.0%} and T by {T:.0%}".format(**lorenz["Legendre against SVD"]),
        f"grows as k^{min(growth):.1f} to k^{max(growth):.1f}",
        f"σ falls {min(sigma):.1f} to {max(sigma):.1f} times",
        f"closure error {min(error):.1f} to {max(error):.1f} times",
    ]:
        assert phrase in text_of("paper.md")
