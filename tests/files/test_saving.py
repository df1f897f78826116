import json
import os
import re
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import dlsim, lfilter

import jkoop
from jkoop._files.schema import KINDS

from ..support import close, miss, paired

KEPT = Path(__file__).parents[1] / "format-1"
K = np.arange(130)
Y = np.cos(0.3 * K) + 0.5 * np.sin(0.7 * K)


@pytest.fixture
def model():
    return jkoop.load(KEPT / "svd.jkoop")


@pytest.mark.parametrize(
    "name", ["svd", "selected", "refined", "fourier", "learned", "network", "waves", "hodmd", "inputs"]
)
def test_format_1_opens_for_good(name, tmp_path):
    """These files and the forecasts beside them are never rewritten."""
    inputs = {"inputs": np.sin(K[:125] ** 2)} if name == "inputs" else {}
    model = jkoop.load(KEPT / f"{name}.jkoop")
    forecast = model.forecast(Y[:120], 5, **inputs)
    close(forecast, json.loads((KEPT / "forecasts.json").read_text())[name], 1e-10)
    jkoop.save(tmp_path / "again", model)
    assert (jkoop.load(tmp_path / "again").forecast(Y[:120], 5, **inputs) == forecast).all()


@pytest.mark.parametrize("name", ["identified", "predictive", "horizon", "kernel", "neural", "field"])
def test_format_2_opens_for_good(name):
    """Nor are these."""
    folder = KEPT.with_name("format-2")
    model, kept = jkoop.load(folder / f"{name}.jkoop"), json.loads((folder / "kept.json").read_text())[name]
    history = Y[:120, None, None] * np.array([[1, 2, np.nan], [3, 4, 5]]) if name == "field" else Y[:120]
    close(model.forecast(history, 5), kept["forecast"], 1e-10)
    assert (np.asarray(model.trusted).tolist(), list(model.notes)) == (kept["trusted"], kept["notes"])


@pytest.mark.parametrize("name", ["lines", "driven", "horizon", "kernel", "solver"])
def test_format_3_opens_and_refits_for_good(name):
    """Nor these."""
    folder = KEPT.with_name("format-3")
    model, kept = jkoop.load(folder / f"{name}.jkoop"), json.loads((folder / "kept.json").read_text())[name]
    history, faulty = np.load(folder / "other.npy")
    close(model.forecast(history, 5), kept["forecast"], 1e-10)
    close(model.refit(faulty if name == "lines" else history).forecast(history, 5), kept["refitted"], 1e-5)


@pytest.mark.parametrize(
    "path", ["1/svd", "1/refined", "1/fourier", "1/learned", "1/waves", "1/inputs", "2/predictive"]
)
def test_an_older_model_refits_where_its_file_says_enough(path):
    model, inputs = jkoop.load(KEPT.parent / f"format-{path}.jkoop"), np.sin(K**2)
    y = np.cos(0.301 * K) + 0.5 * np.sin(0.699 * K)
    if path == "1/inputs":
        y = lfilter([1], np.poly(np.exp(paired([-0.1 + 0.3j, -0.1 + 0.7j]))).real, inputs)
        assert model.refit(y, inputs=inputs).rank == model.rank
    elif path in ("1/svd", "1/refined", "2/predictive"):
        assert miss(model.refit(y).eigenvalues * model.dt, paired([0.301j, 0.699j])) < 1e-7
    else:
        close(model.refit(y).basis.samples, model.basis.samples, 1e-12)


@pytest.mark.parametrize(
    ("path", "missing"),
    [
        ("2/identified", "the noise's filter"),
        ("2/kernel", "its closure"),
        ("1/selected", "was selected from"),
    ],
)
def test_an_older_model_says_what_a_refit_lacks(path, missing):
    with pytest.raises(ValueError, match=missing):
        jkoop.load(KEPT.parent / f"format-{path}.jkoop").refit(Y)


def test_a_model_from_a_users_solver_is_saved_without_it(tmp_path):
    class Own(jkoop.Dense):
        pass

    model = jkoop.fit(Y, delays=20, rank=4, solver=Own())
    jkoop.save(tmp_path / "model", model)
    close(jkoop.load(tmp_path / "model").eigenvalues, model.eigenvalues, 0)
    with pytest.raises(ValueError, match="your own code"):
        jkoop.load(tmp_path / "model").refit(Y)


def test_a_kept_observable_lifts_as_it_did():
    folder = KEPT.with_name("format-2")
    kept = json.loads((folder / "kept.json").read_text())["observable"]
    close(jkoop.load(folder / "observable.jkoop")(Y[:3]), kept, 1e-12)


def test_the_kept_model_is_whole(model):
    close(model.eigenvalues, np.array([0.3j, -0.3j, 0.7j, -0.7j]), 1e-9)
    close(model.forecast(Y[:120], 10), Y[120:], 1e-9)
    assert (model.time_unit, model.delays, model.intervals.level) == ("hour", 20, 0.9)
    assert model.notes == ("rank 4 chosen by GavishDonoho",)


def test_kept_waves_are_the_same_functions():
    basis = jkoop.load(KEPT / "waves.jkoop").basis
    close(basis(np.arange(20) - 9.5)[..., 0], basis.samples[:, 0], 1e-12)
    assert miss(np.linalg.eigvals(basis.generator()), paired([0.3j, 0.7j])) < 1e-10


def test_truncated_foreign_and_newer_files(tmp_path):
    path, whole = tmp_path / "model", (KEPT / "svd.jkoop").read_bytes()
    np.savez(tmp_path / "other.npz", y=Y)
    for content in (
        b"",
        whole[:-30],
        whole[:200] + b"\0" * 9 + whole[209:],
        (tmp_path / "other.npz").read_bytes(),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a jkoop model, or is truncated"):
            jkoop.load(path)
    for manifest, message in [
        ({"format": 99}, "format 99.*Upgrade"),
        ({"format": 1, "model": {"class": "Popen", "fields": {}}}, "not a jkoop model"),
    ]:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("model.json", json.dumps({"type": "jkoop model", **manifest}))
        with pytest.raises(ValueError, match=message):
            jkoop.load(path)


def test_a_failed_save_leaves_the_old_file(model, tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    (tmp_path / "model").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        jkoop.save(tmp_path / "model", model)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("model", "earlier")]


def test_a_users_code_is_not_saved(tmp_path):
    model = jkoop.fit(Y, delays=20, basis=lambda s: jnp.stack([jnp.cos(s), jnp.sin(s)]))
    with pytest.raises(TypeError, match="your own code"):
        jkoop.save(tmp_path / "model", model)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["inputs", "arx", "state_space", "stride", "average"])
def test_format_4_opens_and_refits_for_good(name):
    """These files are never rewritten either."""
    folder = KEPT.with_name("format-4")
    model, kept = jkoop.load(folder / f"{name}.jkoop"), json.loads((folder / "kept.json").read_text())[name]
    (y, u), driven = np.load(folder / "other.npy"), name not in ("stride", "average")
    close(model.forecast(y[:-5], 5, inputs=u if driven else None), kept["forecast"], 1e-10)
    if name != "state_space":
        refitted = model.refit(y, inputs=u if driven else None)
        close(refitted.forecast(y[:-5], 5, inputs=u if driven else None), kept["refitted"], 1e-6)


def test_an_older_model_with_inputs_steps_and_has_its_state_space():
    model, u = jkoop.load(KEPT / "inputs.jkoop"), np.sin(K[:125] ** 2)
    sample = model.advance(model.state(Y[:120], inputs=u[:120]), u[120])[1]
    close(sample, json.loads((KEPT / "forecasts.json").read_text())["inputs"][0], 1e-10)
    rest = np.zeros(model.delays)
    response = model.forecast(rest, 125, inputs=np.append(rest, u)) - model.forecast(
        rest, 125, inputs=np.append(rest, 0 * u)
    )
    close(dlsim((*map(np.asarray, model.state_space()), 1), u)[1][:, 0], response, 1e-10)


@pytest.mark.parametrize("folder", ["format-4", "format-5"])
def test_a_kept_family_opens_for_good(folder):
    family, y = jkoop.load(KEPT.with_name(folder) / "family.jkoop"), np.exp(-0.001 * K) * np.cos(0.35 * K)
    close(family.at(0.5).forecast(y[:30], 50), y[30:80], 1e-8)
    close(family.onsets()["value"], [0.6], 1e-8)


@pytest.mark.parametrize("name", json.loads((KEPT.with_name("format-5") / "kept.json").read_text()))
def test_format_5_opens_and_refits_for_good(name):
    folder = KEPT.with_name("format-5")
    model, kept = jkoop.load(folder / f"{name}.jkoop"), json.loads((folder / "kept.json").read_text())[name]
    tones, driven, response, u = np.load(folder / "other.npy")
    y, inputs = {"driven": (driven, None), "inputs": (response, u)}.get(name, (tones, None))
    close([model.eigenvalues.real, model.eigenvalues.imag], kept["eigenvalues"], 1e-12)
    assert np.asarray(model.trusted).tolist() == kept["trusted"]
    close(model.forecast(y[:-5], 5, inputs=inputs), kept["forecast"], 1e-10)
    if "refitted" in kept:
        close(model.refit(y, inputs=inputs).forecast(y[:-5], 5, inputs=inputs), kept["refitted"], 1e-5)


def test_a_kept_stream_goes_on_and_a_kept_uneven_model_refits():
    folder, times = KEPT.with_name("format-5"), K + 0.4 * np.sin(K**2)
    stream = jkoop.load(folder / "stream.jkoop").update(np.cos(0.3 * K[100:]))
    close(stream.model().eigenvalues, [0.3j, -0.3j], 1e-6)
    model = jkoop.load(folder / "uneven.jkoop").refit(jkoop.Irregular(times, np.sin(0.301 * times)))
    close(model.eigenvalues, [0.301j, -0.301j], 1e-8)


def test_the_manual_gives_every_kind_and_field_of_the_format():
    lines = (KEPT.parents[1] / "docs" / "format.md").read_text("utf-8").splitlines()
    rows = [line.split("|")[1:3] for line in lines if line.startswith("| ") and "| kind |" not in line]
    listed = {
        kind.strip(): set(re.findall("`(.*?)`", fields)) - {"Model", "Baseline"}
        for kinds, fields in rows
        for kind in kinds.split(",")
    }
    assert listed == {name: set(kind.attributes) for name, kind in KINDS.items()}
