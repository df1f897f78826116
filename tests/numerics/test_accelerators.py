"""What can be shown about GPUs without one: the lowered programs, and the absence of transfers."""

import math
import os
import re
import subprocess
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jkoop
from experiments._waits import least_waits
from jkoop._cli.info import problems
from jkoop._cli.main import main
from jkoop._data.record import Record
from jkoop._estimate.subspace import check_size
from jkoop._forecast import training
from jkoop._numerics.factorisations import svd_by_qr
from jkoop._numerics.jacobi import jacobi_eigh
from jkoop._reporting.limits import container_limits
from jkoop._subspace.hankel.blocks import chunk_samples

from ..support import close, noise, tones


def fit(y):
    model = jkoop.fit(y, delays=200, rank=6)
    return model.frequencies[0] + model.forecast(y, 5).sum()


def sweep(y):
    grid = jkoop.sweep(y, delays=[50, 200], ranks=[2, 6])
    return grid.frequencies[..., 0].sum() + grid.forecast_error.sum()


def learn(y):
    return jkoop.learn(y, delays=20, rank=3, steps=1).losses[0]


def simulate(y):
    return jkoop.simulate(jkoop.systems.Linear(y[:4].reshape(2, 2)), y[4:6], 0.1, 10).sum()


@pytest.mark.parametrize("function", [fit, sweep, learn, simulate])
def test_float32_programs_and_their_gradients_lower_for_cuda(function, monkeypatch):
    """A learning step holds its own gradient."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    # Diffrax's own run-time checks are host callbacks, unless EQX_ON_ERROR=nan.
    monkeypatch.setattr(eqx._errors, "EQX_ON_ERROR", "nan")
    with jax.enable_x64(False):
        program = jax.jit(function if function is learn else jax.value_and_grad(function))
        text = program.trace(jnp.zeros(5000)).lower(lowering_platforms=("cuda",)).as_text()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert not [name for name in calls if re.search("lapack|callback|cpu|hybrid(?!_eig)", name)]
    products = re.findall(r"stablehlo\.(?:dot_general|convolution) .*", text)
    assert products and not [line for line in products if "HIGHEST" not in line]
    assert "f64" not in text


def bank_step(y):
    bank = jkoop.FilterBank(50, 8, key=jax.random.key(0))
    return jax.grad(lambda bank: sum((jax.vmap(bank)(y.reshape(n, -1)) ** 2).sum() for n in (5, 100)))(bank)


def decoder_steps(y):
    return jkoop.learn(y, delays=20, rank=3, targets=y[:, None] * y[:40], steps=1).losses


def shared_steps(y):
    settings = dict(loss=jkoop.losses.forecast_each, optimizer=optax.adam(1e-2), steps=1)
    return jkoop.learn(jkoop.Trajectories(y.reshape(10, -1)), delays=20, rank=3, **settings).losses


def test_a_banks_gradient_lowers_for_cuda_and_never_waits_for_the_host(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not re.search("lapack|callback|f64", lowered_for_cuda(bank_step, 5000))
    assert least_waits(bank_step, jnp.zeros(5000)) == 0


@pytest.mark.parametrize("function", [decoder_steps, shared_steps])
def test_a_training_step_lowers_for_cuda_and_never_waits_for_the_host(function, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    step, waits = training._step, []

    def counted(descent, objective, optimiser):
        waits.append(least_waits(lambda one: step(one, objective, optimiser), descent))
        return step(descent, objective, optimiser)

    monkeypatch.setattr(training, "_step", counted)
    assert not re.search("lapack|callback|f64", lowered_for_cuda(function, 5000))
    assert waits and not any(waits)


def test_a_warm_call_moves_nothing_to_or_from_the_host():
    program, y = jax.jit(fit), jnp.asarray(tones(np.array([0.1j, 0.3j, 0.7j]), 500))
    warm = program(y)
    with jax.transfer_guard("disallow"):
        again = program(y).block_until_ready()
    assert again == warm


def test_forecasts_need_no_eigensolve():
    def forecast(y):
        return jkoop.fit(y, delays=20, rank=2, estimator=jkoop.Regression()).forecast(y, 5)

    assert "geev" not in jax.jit(forecast).trace(jnp.zeros(100)).lower().as_text()


def lowered_for_cuda(function, length):
    with jax.enable_x64(False), jkoop.block_plan("gpu"):
        return jax.jit(function).trace(jnp.zeros(length)).lower(lowering_platforms=("cuda",)).as_text()


def serial_solver_calls(text):
    """A batch counts in full where cuSOLVER loops over it, and a call inside a loop counts once."""
    total = 0
    for name, sizes in re.findall(r"custom_call @(cu\w+)\(.*?: \(tensor<([\dx]+)x\D", text):
        *batch, rows, columns = map(int, sizes.split("x"))
        limit = {"geqrf": 128, "orgqr": 128, "gesvd": 32, "syevd": 32, "getrf": 128, "geev": 0}
        loops = any(key in name and max(rows, columns) > size for key, size in limit.items())
        total += math.prod(batch) if loops else 1
    return total


def test_a_sweep_makes_few_solver_calls_and_only_eig_leaves_the_device(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def program(y):
        grid = jkoop.sweep(y, delays=np.arange(1, 33) * 30, ranks=np.arange(1, 17), memory=1e10)
        return grid.eigenvalues, grid.forecast_error

    text = lowered_for_cuda(program, 50_000)
    assert 5 < serial_solver_calls(text) <= 70
    assert re.findall(r"custom_call @(\w*(?:hybrid|lapack|callback)\w*)", text) == ["cuhybrid_eig_real"]
    full_bases = re.findall(r"custom_call @cusolver_gesvd.*-> \(.*?(\d+)x(\d+)xf32>, tensor<[\dx]*xi32", text)
    assert full_bases and max(int(size) for shape in full_bases for size in shape) <= 32


@pytest.mark.parametrize("shape", [(300, 7), (7, 300), (60, 43)])
@pytest.mark.parametrize("complex_", [False, True])
def test_the_batched_factorisations_match_numpy(shape, complex_):
    matrix = noise(shape, complex_=complex_) * np.logspace(0, -12, shape[1])
    matrix[:, 2] = 0
    left, sigma, right = jax.jit(svd_by_qr)(matrix)
    close(left * sigma @ right, matrix, 1e-14)
    close(left.conj().T @ left, np.eye(min(shape)), 1e-14)
    close(sigma, np.linalg.svd(matrix, compute_uv=False), 1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_the_batched_eigensolver_matches_numpy(dtype):
    factor = noise((42, 30), complex_=dtype == np.complex128).astype(dtype)
    matrix, tolerance = factor @ factor.conj().T - 20 * np.eye(42, dtype=dtype), 300 * np.finfo(dtype).eps
    values, vectors = jax.jit(jacobi_eigh)(matrix)
    close(values, np.linalg.eigvalsh(matrix), tolerance)
    close(vectors * values @ vectors.conj().T, matrix, tolerance)


@pytest.mark.parametrize("settings", [{}, dict(delays=42, rank=4), dict(delays=100, rank=4)], ids=str)
def test_a_batch_of_refits_lowers_for_cuda_with_no_loop_over_it(settings, monkeypatch):
    with jax.enable_x64(False):
        model = jkoop.fit(tones(np.array([0.3j, 0.8j]), 4000) + 0.05 * noise(4000), **settings)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    text = lowered_for_cuda(jax.vmap(lambda y: model.refit(y).eigenvalues), (1000, 4000))
    assert 0 < serial_solver_calls(text) < 100


def test_choosing_modes_lowers_for_cuda_with_no_loop_over_the_batch(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    text = lowered_for_cuda(jax.vmap(lambda y: jkoop.fit(y, max_rank=12).eigenvalues), (1000, 1000))
    assert 0 < serial_solver_calls(text) < 200 and "f64" not in text
    assert all(
        "hybrid_eig" in name for name in re.findall(r"custom_call @(\w*(?:hybrid|lapack|callback)\w*)", text)
    )


def test_a_batch_of_refits_holds_no_table_of_every_sample_and_line():
    y = tones(1j * np.linspace(0.2, 2, 4), 2000) + 0.05 * noise(2000)
    model, ys = jkoop.fit(y), jnp.zeros((4, 500_000))
    text = jax.jit(jax.vmap(lambda y: model.refit(y).eigenvalues)).lower(ys).as_text()
    sizes = {math.prod(map(int, shape.split("x"))) for shape in re.findall(r"tensor<([\dx]+)x\D", text)}
    assert model.rank == 8 and max(sizes) < 4 * ys.size


def scans_of_length(jaxpr, length):
    """How often such a scan is run, by the lengths of those around it."""
    total = 0
    for equation in jaxpr.eqns:
        trips = equation.params["length"] if equation.primitive.name == "scan" else 1
        inner = [one for one in jax.tree.leaves(equation.params) if hasattr(one, "eqns")]
        total += (trips == length) + trips * sum(scans_of_length(one, length) for one in inner)
    return total


def test_a_state_space_closure_simulates_its_held_out_fifth_once_a_stage():
    closure = jkoop.StateSpaceClosure(width=2, starts=1, steps=100, horizon=10)
    settings = dict(delays=4, rank=2, estimator=jkoop.Regression(), closure=closure)
    jaxpr = jax.make_jaxpr(lambda y: jkoop.fit(y, **settings).closure)(jnp.zeros(10_000))
    assert 20 <= scans_of_length(jaxpr, 2000) <= 30


def test_a_gpu_machine_that_computes_on_its_cpu_keeps_the_guard(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    y = tones(np.array([0.1j, 0.3j, 0.7j]), 900)
    with jax.default_device(jax.devices("cpu")[0]):
        assert chunk_samples() == chunk_samples(jax.device_put(y, jax.devices("cpu")[1])) == 2**12
        program = jax.jit(lambda y: jkoop.sweep(y, delays=[40, 150], ranks=[2, 6]).eigenvalues)
        calls = re.findall(r"custom_call @lapack_\w+\(.*?: \(tensor<([\dx]+)x\D", program.lower(y).as_text())
        assert calls and all(math.prod(map(int, sizes.split("x")[:-2])) == 1 for sizes in calls)
        close(np.sort(program(y)[1, 1].imag)[3:], [0.1, 0.3, 0.7], 1e-8)


def test_more_devices_admit_a_longer_record(monkeypatch):
    y, mesh = jnp.zeros(1_000_000), jax.sharding.Mesh(np.array(jax.devices("cpu")), "time")
    monkeypatch.setattr("jkoop._reporting.limits.device_memory", lambda: 12e6)
    check_size(Record.of(jax.device_put(y, jax.NamedSharding(mesh, jax.P("time")))), 10, 2)
    with pytest.raises(jkoop.TooLargeError):
        check_size(Record.of(y), 10, 2)


@pytest.mark.parametrize(
    ("group", "files"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "500", "memory.max": "900"}),
        (
            "5:cpu:/\n4:memory:/a/b",
            {"memory/a/b/memory.limit_in_bytes": "900", "memory/a/memory.limit_in_bytes": "500"},
        ),
    ],
)
def test_nested_container_limits(tmp_path, group, files):
    for name, content in {
        "proc/self/cgroup": group,
        **{f"sys/fs/cgroup/{n}": c for n, c in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    assert min(container_limits(tmp_path)) == 500


@pytest.mark.parametrize(
    ("banner", "capability", "extras"),
    [
        ("CUDA UMD Version: 13.3", "8.9", "dev,cuda13"),
        ("CUDA Version: 13.0", "7.0", "dev,cuda12"),
        ("CUDA Version: 12.4", "9.0", "dev,cuda12"),
        ("CUDA Version: 11.8", "7.5", "dev"),
        ("", "", "dev"),
    ],
)
def test_the_makefile_picks_the_cuda_that_the_driver_and_the_card_can_run(
    tmp_path, banner, capability, extras
):
    (tmp_path / "nvidia-smi").write_text(
        f'#!/bin/sh\n[ $# = 0 ] && echo "| {banner} |" || echo {capability}\n'
    )
    (tmp_path / "nvidia-smi").chmod(0o755)
    command = ["make", "-n", "lint", f"VENV={tmp_path}/env"]
    options = dict(
        cwd=Path(__file__).parents[2], env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    )
    assert f".[{extras}]" in subprocess.check_output(command, text=True, **options)


def test_info_names_a_plugin_that_was_left_behind(capsys):
    versions = {"jax": "0.12.1", "jaxlib": "0.12.1", "jax-cuda12-plugin": "0.7.2"}
    (problem,) = problems(versions, on_gpu=False, has_driver=True)
    assert "0.7.2" in problem and '"jax[cuda12]==0.12.1"' in problem
    assert not problems(versions | {"jax-cuda12-plugin": "0.12.1"}, on_gpu=True, has_driver=True)
    assert main(["info"]) == 0 and f"jax {jax.__version__}\n" in capsys.readouterr().out
