"""Records and sweeps beyond one device, one process or memory."""

import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jkoop

from ..support import close, noise, tones

LENGTH = 40_000
Y = tones(np.array([0.1j, 0.37j]), LENGTH) + 0.5 * noise(LENGTH)


def fit(y, **settings):
    return jkoop.fit(y, delays=64, rank=4, **settings)


def mesh(kind=AxisType.Auto):
    return jax.make_mesh((4,), ("time",), (kind,), devices=jax.devices("cpu"))


def split(values, kind=AxisType.Auto):
    return jax.device_put(values, NamedSharding(mesh(kind), PartitionSpec("time")))


def same(first, second):
    for name in ("eigenvalues", "singular_values", "K", "amplitudes"):
        close(getattr(first, name), getattr(second, name), 1e-9)


def test_a_sharded_record_with_gaps_at_the_seams():
    y = Y.copy()
    y[[9_999, 20_010]] = np.nan
    settings = {"preprocess": jkoop.Preprocess(detrend=True)}
    same(fit(split(y), **settings), fit(y, **settings))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_the_record_is_never_gathered(kind):
    program = jax.jit(fit).lower(split(Y, kind)).compile()
    same(program(split(Y, kind)), fit(Y))
    text = program.as_text()
    assert "collective-permute" in text and "all-gather" not in text and "all-to-all" not in text
    exchanged = re.findall(r"= (.*) (?:all-reduce|collective-permute)\(", text)
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(exchanged))
    assert max(np.prod(list(map(int, shape.split(",")))) for shape in shapes) < LENGTH / 4
    assert f"[{LENGTH}" not in text


def test_sweeps_and_batches_of_systems_shard_over_their_grid():
    settings = {"delays": [10, 20, 30, 40, 50], "ranks": [2, 4]}
    shared, single = jkoop.sweep(Y[:1000], mesh=mesh(), **settings), jkoop.sweep(Y[:1000], **settings)
    close(shared.eigenvalues, single.eigenvalues, 1e-9)
    close(shared.forecast_error, single.forecast_error, 1e-9)

    batch = jax.jit(jax.vmap(lambda mu: jkoop.simulate(jkoop.systems.VanDerPol(mu), [2.0, 0.0], 0.1, 50)))
    mus = np.linspace(0.5, 2, 4)
    states = batch(split(mus))
    assert states.addressable_shards[0].data.shape == (1, 50, 2)
    close(states, batch(mus), 1e-9)


WORKER = """
import sys
import jax
import numpy as np

address, number, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
jax.distributed.initialize(
    address, 2, number, cluster_detection_method="deactivate", coordinator_bind_address=address
)
import jkoop

sharding = jax.NamedSharding(jax.make_mesh((2,), ("time",)), jax.P("time"))
share = np.split(np.load(f"{folder}/y.npy"), 2)[number]
y = jax.make_array_from_process_local_data(sharding, share)
jkoop.save(f"{folder}/{number}.jkoop", jkoop.fit(y, delays=64, rank=4))
"""


def test_two_processes_on_loopback(tmp_path):
    np.save(tmp_path / "y.npy", Y)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [subprocess.Popen([sys.executable, "-c", WORKER, address, n, tmp_path]) for n in "01"]
    try:
        assert [worker.wait(300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    for number in "01":
        same(jkoop.load(tmp_path / f"{number}.jkoop"), fit(Y))


def test_memory_maps_and_streams_are_fitted_piece_by_piece(tmp_path, capsys):
    y = tones(np.array([0.1j, 0.37j]), 2_200_000) + noise(2_200_000)
    y[2**20 - 3] = np.nan
    np.save(tmp_path / "y.npy", y)
    wanted = fit(y)
    same(fit(np.load(tmp_path / "y.npy", mmap_mode="r"), progress=True), wanted)
    assert "pass 2" in capsys.readouterr().err
    same(fit(iter(np.array_split(y, 7))), wanted)
