"""The quick form of each experiment writes its files, and its numbers say what the manual does."""

import pytest

from experiments.__main__ import write

CLAIMS = {
    "linear": lambda n: n["eigenvalue error"]["worst"] < 1e-9 and n["forecast error"]["worst"] < 1e-7,
    "van_der_pol": lambda n: n["frequency"]["1"]["fitted"] == pytest.approx(0.9429558475, 1e-6),
    "off_attractor": lambda n: n["(3.0, 3.0)"]["delays"] < 0.01 * n["(3.0, 3.0)"]["EDMD"],
    "schrodinger": lambda n: n["delays"]["test"][0] < n["DMD"]["test"][0],
    "lorenz": lambda n: n["T against regression"] < 2e-2,
    "conjecture": lambda n: n["Lorenz"]["fall of the closure error for each k"] > 1.5,
    "identification": lambda n: n["jkoop"]["all"]["found"] >= 0.85 * n["jkoop"]["all"]["findable"] > 10,
    "misleading": lambda n: all(counts["right"] == 1 for counts in n.values()),
    "competitions": lambda n: (
        n["tides"]["RMS"] < 0.2 and n["m4_hourly"]["MASE"] < n["m4_hourly"]["seasonal naive"]
    ),
    "closed_lorenz": lambda n: (
        n["SVD, kernel"]["histogram distance"][0] < 0.1
        and abs(n["SVD, kernel"]["switch rate over the true one"][0] - 1) < 0.1
    ),
    "inputs": lambda n: all(
        kind["found"] == kind["poles"] and not kind["false and trusted"] for kind in n["kinds"].values()
    ),
    "driven": lambda n: all(0.8 < kind["default"]["median ratio"] < 1.25 for kind in n.values()),
    "nonlinear": lambda n: all(one["settings"] < 0.08 for one in n["errors"].values()) and n["control"] < 1.2,
    "trained_filters": lambda n: all(one["trained"] < one["SVD"] for one in n.values()),
    "families": lambda n: all(
        one["history"][0] < min(0.03, one["ParametricDMD"][0]) for (one,) in n["forecasts"].values()
    ),
    "stability": lambda n: (
        all(one["rates"][0] < 5e-3 for one in n["sheets"].values())
        and all(one["median error"] < 0.01 for one in n["onsets"].values())
    ),
    "batches": lambda n: all(
        one["max_rank"]["found"] >= 0.8 * one["max_rank"]["findable"] > 10 for one in n.values()
    ),
    "uneven": lambda n: (
        n["stars"]["jkoop"]["right"] >= 2
        and (one := n["ring-downs"]["jkoop, told nothing"])["found"] == one["modes"]
    ),
    "smallest_window": lambda n: n["2tau for 0.001"] == pytest.approx([2.18, 2.18]),
    "learned_bases": lambda n: n["Lorenz"]["floor"] < n["Lorenz"]["learned"][0] < 0.6 * n["Lorenz"]["SVD"][0],
    "sensors": lambda n: n["17, 58"]["trained"] < n["17, 58"]["SVD"] < 0.8,
    "shared_basis": lambda n: (
        (one := n["Van der Pol"]["4"])["shared, trained"] < 0.85 * min(one["pooled SVD"], one["its own SVD"])
    ),
    "forecasts": lambda n: n["El Niño 1+2 (°C)"]["jkoop"][0] < 2.2,  # the record's own spread
    "intervals": lambda n: n["trend with noise"]["40 samples, 8 ahead"] > 0.7,
    "coverage": lambda n: n["planted tones"]["forecast"] > 0.7,
    "standard_errors": lambda n: all(share >= 0.7 for kind in n.values() for share in kind.values()),
    "single_precision": lambda n: n["Lorenz"]["worst singular value"] < 1e-2,
}


@pytest.mark.parametrize("name", CLAIMS)
def test_quick_form(name, tmp_path, request):
    if name in ("forecasts", "competitions", "uneven"):
        request.getfixturevalue("data")
    numbers = write(name, tmp_path, quick=True)
    assert CLAIMS[name](numbers), numbers
    assert (tmp_path / f"{name}.png").stat().st_size > 5000
