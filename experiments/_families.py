"""Families of systems with known eigenvalues."""

import jax
import jax.numpy as jnp
import numpy as np

import jkoop

VAN_DER_POL = dict(dt=0.1, delays=200, rank=8)
CROSSING = dict(dt=0.05, delays=150, rank=4)


@jax.jit
def van_der_pol(mu):
    """Its x, from a start that is near the limit cycle for any μ."""
    system = jkoop.systems.VanDerPol(mu)
    return jkoop.simulate(system, np.array([2.0, 0.0]), 0.1, 2000, substeps=4)[:, 0]


def crossing_rates(p):
    """The frequencies cross at 0.55, and the second mode is unstable above √0.75."""
    return np.array([-0.05 - 0.02 * p + (2 + p) * 1j, -0.15 + 0.2 * p**2 + (3.1 - p) * 1j])


def crossing(p):
    return (np.exp(np.outer(0.05 * np.arange(600), crossing_rates(p))) @ [1, 0.7]).real


def noisy(values, size, seed):
    return np.asarray(values) + size * np.random.default_rng(seed).normal(size=np.shape(values))


def planted_family(seed):
    """Values, records, and the rates at any value, NaN where a mode is absent.

    Two to five modes on one to three channels follow parabolas, which may cross. A third of the modes
    appear or vanish. There are 6 to 14 uneven members, with 0.1% to 10% noise.
    """
    rng = np.random.default_rng(seed)
    modes, channels, count = rng.integers(2, 6), rng.integers(1, 4), rng.integers(6, 15)
    values = (np.arange(count) + rng.uniform(-0.35, 0.35, count)) / (count - 1)
    speeds = rng.uniform([[0.6], [-0.3], [-0.15]], [[2.4], [0.3], [0.15]], (3, modes))
    growth = rng.uniform([[-0.006], [-0.003], [-0.002]], [[0], [0.003], [0.002]], (3, modes))
    edges, sides = (
        rng.uniform(0.35, 0.65, modes),
        rng.choice([0, 0, 0, 0, 1, -1], modes) * (np.arange(modes) > 0),
    )
    shapes = rng.normal(size=(modes, channels)) + 1j * rng.normal(size=(modes, channels))
    shapes *= (rng.uniform(0.3, 1, modes) / np.linalg.norm(shapes, axis=1))[:, None]

    def rates(p):
        return np.where(sides * (p - edges) >= 0, p ** np.arange(3) @ (growth + 1j * speeds), np.nan)

    waves = [np.nan_to_num(np.exp(np.outer(np.arange(500), rates(p)))) for p in values]
    return values, noisy([(one @ shapes).real for one in waves], 10 ** rng.uniform(-3, -1), seed), rates


def links(family, rates):
    """How many pairs of neighbouring members keep a planted mode in one branch, and how many have one."""
    planted, found = np.array([rates(p) for p in np.asarray(family.values)]), np.asarray(family.eigenvalues)
    branches = np.nan_to_num(np.abs(planted[..., None] - found[:, None]), nan=np.inf).argmin(2)
    # Modes that are closer than a window of 100 resolves are not asked for.
    resolved = (np.abs(planted[..., None] - planted[:, None]) < 0.02).sum(2) == 1
    changes = np.concatenate([np.diff(own[asked]) for own, asked in zip(branches.T, resolved.T, strict=True)])
    return np.array([(changes == 0).sum(), len(changes)])


@jax.jit
@jax.vmap
def rossler(c):
    return jkoop.simulate(
        jkoop.systems.Rossler(0.2, 0.2, c), np.array([1.0, 1.0, 0.0]), 0.25, 4000, substeps=8
    )[:, 0]


def planted_sheets(seed, scattered):
    """Values of two parameters, records, and the rates and the clean record at any value.

    Two to four modes follow smooth sheets whose frequencies cross. The members are a 6 × 6 grid, or 40 at
    random, with 0.1% to 3% noise. The parameters' units differ.
    """
    rng, units = np.random.default_rng(seed), np.array([1.0, 300.0])
    modes, grid = rng.integers(2, 5), np.stack(np.meshgrid(*[np.linspace(0, 1, 6)] * 2), -1).reshape(-1, 2)
    sizes = np.array([[0.25], [0.25], [0.25], [0.1], [0.1], [0.03]])
    speeds, growth = (rng.uniform(-1, 1, (6, modes)) * sizes for _ in range(2))

    def rates(value):
        p, q = 2 * np.asarray(value) / units - 1
        terms = np.array([1, p, q, p * q, p**2, np.sin(2 * p + q)])
        return -0.004 + 0.01 * terms @ growth + 1j * (1.3 + terms @ speeds)

    values = units * (rng.uniform(size=(40, 2)) if scattered else grid)
    weights = rng.uniform(0.4, 1, modes) * np.exp(2j * np.pi * rng.random(modes))

    def clean(value):
        return (np.exp(np.outer(np.arange(500), rates(value))) @ weights).real

    return values, noisy(list(map(clean, values)), 10 ** rng.uniform(-3, -1.5), seed), rates, clean


def flutter_matrix(coupling, stiffness=225.0):
    """Two modes that a follower force draws together, with the state (x, x′)."""
    forces = jnp.array([[100.0, coupling, 0.3, 0], [-coupling, stiffness, 0, 0.6]])
    return jnp.vstack([jnp.eye(2, 4, 2), -forces])


def flutter_growth(*parameters):
    return np.linalg.eigvals(flutter_matrix(*parameters)).real.max()


def flutter(parameters, seed):
    """x from (1, 0) at rest, at a step of 0.02, with noise of 0.01."""
    rates, vectors = np.linalg.eig(flutter_matrix(*np.ravel(parameters)))
    waves = np.exp(np.outer(0.02 * np.arange(500), rates)) * np.linalg.solve(vectors, [1, 0, 0, 0])
    return noisy((waves @ vectors[:2].T).real, 0.01, seed)
