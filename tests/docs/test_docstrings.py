"""Each public function and main method is described in full, and its example runs."""

import inspect
import re
import textwrap

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jkoop

METHODS = {
    jkoop.Model: "coordinates eigenfunctions reconstruct forecast forecast_at state advance select "
    "decompose pseudospectrum with_dynamics state_space table",
    jkoop.Family: "at onsets table",
    jkoop.Run: "predict",
    jkoop.Grid: "best model",
    jkoop.Backtest: "interval",
}
MODULES = (jkoop, jkoop.baselines, jkoop.losses, jkoop.plot, jkoop.theory)
PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}
FUNCTIONS = {name: one for name, one in PUBLIC.items() if inspect.isfunction(one)} | {
    f"{kind.__name__}.{name}": getattr(kind, name)
    for kind, names in METHODS.items()
    for name in names.split()
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_arguments_and_result_are_described_with_readable_types(name):
    text, signature = inspect.getdoc(FUNCTIONS[name]), inspect.signature(FUNCTIONS[name])
    parameters = [one for one in signature.parameters.values() if one.name != "self"]
    described = re.findall(r"^    (\w+):", text.partition("Args:\n")[2].partition("\n\n")[0], re.M)
    assert described == [parameter.name for parameter in parameters]
    assert "Returns:" in text or signature.return_annotation in ("None", "Iterator[None]")
    assert not re.search(r"\bAny\b|jkoop\._", " ".join(str(one.annotation) for one in parameters))


@pytest.mark.parametrize(
    "name", [*FUNCTIONS, "jkoop.Observable", "jkoop.Family", "jkoop.FilterBank", "jkoop.Trajectories"]
)
def test_the_example_runs_with_no_error_or_warning(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code,) = re.findall(r"```python\n(.*?)```", inspect.getdoc((PUBLIC | FUNCTIONS)[name]), re.S)
    assert name.rpartition(".")[2] in code
    exec(textwrap.dedent(code), {"jkoop": jkoop, "np": np, "pd": pd})
    plt.close("all")
