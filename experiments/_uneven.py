"""Records at uneven times: planted ones, and the RR Lyrae stars of SDSS Stripe 82."""

import tarfile

import numpy as np

import jkoop

from ._common import measured_path


def ring_down(seed):
    """Times, samples and rates: 1 to 4 modes, at 100 to 1000 random times, to twice the mean Nyquist rate."""
    rng = np.random.default_rng(seed)
    count, modes = round(100 * 10 ** rng.random()), rng.integers(1, 5)
    times, fastest = np.sort(rng.uniform(0, count, count)), 2 * np.pi * 10 ** rng.uniform(-1, 0)
    speeds = fastest * (0.2 + 0.8 * (np.arange(modes) + rng.uniform(0.2, 0.8, modes)) / modes)
    rates = 1j * speeds - 10 ** rng.uniform(-0.3, 0.8, modes) / count
    weights = rng.uniform(0.4, 1, modes) * np.exp(2j * np.pi * rng.random(modes))
    noise = 10 ** rng.uniform(-2.3, -1) * rng.normal(size=count)
    return times, (np.exp(np.outer(times, rates)) @ weights).real + noise, rates


def noise(seed, kind):
    """Times and samples with no line. A driven resonance forgets its phase in a tenth of the record."""
    rng = np.random.default_rng(seed)
    count = round(60 * 10 ** rng.random())
    times, kicks = np.sort(rng.uniform(0, count, count)), rng.normal(size=count)
    if kind == "white":
        return times, kicks
    memory, speed = {"red": (20, 0), "a random walk": (100 * count, 0), "a resonance": (count / 10, 1)}[kind]
    lags = np.abs(np.subtract.outer(times, times))
    covariance = np.exp(-lags / memory) * np.cos(speed * lags)
    return times, np.linalg.cholesky(covariance) @ kicks


def stars():
    """Each one's g band, with a band of 0.2 to 1.2 days, and its period by Sesar and others."""
    periods = dict(np.loadtxt(measured_path("stripe82_periods.dat.gz"), usecols=(0, 2)))
    with tarfile.open(measured_path("stripe82_curves.tar.gz")) as archive:
        for member in sorted(archive.getmembers(), key=lambda member: member.name):
            number = member.name.rpartition("/")[2].removesuffix(".dat")
            if number.isdecimal():
                rows = np.loadtxt(archive.extractfile(member), usecols=(5, 6, 7))
                yield jkoop.Irregular(*rows[rows[:, 1] > 0].T, band=(1 / 1.2, 5)), periods[int(number)]
