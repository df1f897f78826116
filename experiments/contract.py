"""What each public name does under each transformation: the table behind one test and one page.

A row is a function of one number, which reaches its names through the samples, a parameter or a closure.
It must give the plain call's values and the derivatives of finite differences, or else raise its message.
"""

import dataclasses
import functools
import tempfile
from collections.abc import Callable
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from scipy.signal import lfilter

import jkoop
from jkoop import baselines, losses, plot, systems, theory

SHAPES, DERIVATIVES = ("jit", "vmap", "jit(grad)"), ("grad", "jvp", "jit(grad)")
"""The transformations that hide values, and those that differentiate."""
TRANSFORMATIONS = ("jit", "vmap", "grad", "jvp", "jit(grad)")


@dataclasses.dataclass(frozen=True)
class Row:
    calls: tuple[Callable, ...]
    names: tuple[str, ...]
    refused: tuple[str, ...]
    message: str | None
    remedy: str | None
    """The row that does what the message advises."""
    step: float


ROWS: dict[str, Row] = {}


def row(label, names="", refused=(), message=None, remedy=None, step=1e-6):
    def add(function):
        ROWS[label] = Row((function,), tuple(names.split()), refused, message, remedy, step)
        return function

    return add


def members(owner, names):
    return " ".join(f"{owner}.{name}" for name in names.split()) + " "


K = np.arange(160)
NOISE, DIRECTION, INPUT = np.random.default_rng(0).normal(size=(3, len(K)))
Y = np.exp(-0.004 * K) * np.cos(0.5 * K) + 0.4 * np.sin(1.1 * K) + 0.02 * NOISE
RESPONSE = lfilter([0, 0.5], [1, -1.5, 0.7], INPUT)
SIZES = {"delays": 12, "rank": 4}
PLAIN = {**SIZES, "estimator": jkoop.Regression()}
"""For rows that are not about the default estimator, which compiles for twice as long."""
SETTINGS = "fit with delays and rank"


def samples(a):
    return Y + a * DIRECTION


@functools.cache
def fitted(**settings):
    with jax.core.eval_context():
        return jkoop.fit(Y, 0.5, **SIZES, **settings)


def layer(a):
    """A model whose own arrays vary, as they do under an optimiser."""
    return eqx.tree_at(lambda model: model.step, fitted(), fitted().step + a * NOISE[:16].reshape(4, 4))


def read_all(result, names):
    return [getattr(result, name) for name in names.split()]


SPECTRUM = "frequencies periods growth_rates damping_ratios discrete_eigenvalues"
MODEL = f"{SPECTRUM} eigenvalues K T singular_values amplitudes residuals modes trusted tau dt"
MODEL += " closure_error antisymmetry_defect step"


@row(
    SETTINGS,
    "fit Model Status JkoopWarning TooLargeError Preprocess HankelSVD AutoSolver Dense "
    + "AutoEstimator block_plan "
    + members("Model", f"{MODEL} delays rank channels batch_shape time_unit notes estimator"),
)
def _(a):
    with jkoop.block_plan("cpu"):
        model = jkoop.fit(samples(a), 0.5 + a, **SIZES, preprocess=jkoop.Preprocess(detrend=True, scale=True))
    assert (model.delays, model.rank, model.channels, model.batch_shape, model.time_unit) == (
        12,
        4,
        1,
        (),
        None,
    )
    assert "Regression" in model.estimator and model.notes == () and "rank 4" in repr(model)
    return read_all(model, MODEL), model.status, model.forecast(Y, 3)


@row("fit with max_delays or max_rank")
def _(a):
    return jkoop.fit(samples(a), **SIZES, max_delays=14).forecast(Y, 3)


@row("fit with max_rank alone", "Model.largest_growth_rate")
def _(a):
    return read_all(jkoop.fit(samples(a), max_rank=4), "eigenvalues amplitudes trusted largest_growth_rate")


@row("other solvers", "Randomized Autocorrelation Taylor")
def _(a):
    solvers = (jkoop.Randomized(), jkoop.Autocorrelation(), jkoop.Taylor(tolerance=np.inf))
    return [jkoop.fit(samples(a), **PLAIN, solver=solver).singular_values for solver in solvers]


@row("instruments", "CanonicalVariates Instrumental")
def _(a):
    return jkoop.fit(samples(a), **SIZES, basis=jkoop.CanonicalVariates()).eigenvalues


@row(
    "estimators",
    "Derivative Shift Regression Antisymmetric NonGrowing Dynamics Moments "
    + members("Dynamics", "step diagonalised")
    + members("Moments", "scales transformed masked regression instrumented_regression misfit"),
)
def _(a):
    model = fitted(estimator=jkoop.Instrumental())
    filters = eqx.tree_at(
        lambda f: f.samples, model.basis, model.basis.samples + a * NOISE[:48].reshape(12, 1, 4)
    )
    moments = model.moments.transformed(np.eye(4) + a * NOISE[:16].reshape(4, 4)).masked(model.active)
    rules = (jkoop.Derivative, jkoop.Shift, jkoop.Regression, jkoop.Antisymmetric, jkoop.NonGrowing)
    found = [rule().estimate(filters, moments, model.active) for rule in rules]
    steps = [dynamics.step(moments.scales, model.active) for dynamics in found]
    generator = found[1].diagonalised(moments.scales, model.active)[1]
    return steps, generator, moments.instrumented_regression(), moments.misfit(steps[0])


@row("a function as the basis")
def _(a):
    def basis(s):
        return jnp.stack([jnp.cos((0.5 + a) * s), jnp.sin((0.5 + a) * s)])

    return jkoop.fit(Y, delays=12, tau=5.6 + a, basis=basis).forecast(Y, 3)


@row("analytic bases", "Legendre Fourier Chebyshev Polynomials Waves Network")
def _(a):
    like, key = fitted().basis.samples * (1 + a), jax.random.key(0)
    families = (jkoop.Polynomials(4), jkoop.Waves(4, jnp.array([2j, -2j])), jkoop.Network(4))
    bases = [family.sized(12, 4, key, float).matching(like, slice(None)) for family in families]
    bases += [jkoop.Legendre(), jkoop.Fourier(), jkoop.Chebyshev()]
    values = [basis.functions(jnp.asarray(0.3 + a), jnp.asarray(2 + a), 4) for basis in bases]
    return values, jkoop.Legendre().closed_form(3, 2 + a), jkoop.Fourier().closed_form(3, 2 + a)


class Cosines(jkoop.AnalyticBasis):
    shift: jax.Array

    def functions(self, s, tau, count):
        return jnp.cos(jnp.arange(1, count + 1) * s / tau + self.shift)


class Damped(jkoop.Estimator):
    factor: jax.Array

    def estimate(self, filters, moments, active):
        return jkoop.Dynamics(self.factor * moments.regression(), discrete=True)


class PowerSteps(jkoop.Solver):
    def solve(self, hankel, rank):
        return jkoop.SubspaceEstimate.exact(jnp.linalg.qr(hankel.normal(hankel.sketch(hankel.rows)))[0])


class Sinusoids(jkoop.Basis):
    speed: jax.Array

    def project(self, windows, frame, rank):
        waves = jnp.cos(frame.offsets[:, None] * self.speed + jnp.arange(rank))
        return jkoop.Projection.of_columns(jnp.linalg.qr(waves)[0], windows, frame)


@row(
    "subclasses of your own",
    "Basis AnalyticBasis Solver Estimator HankelOperator Frame Projection SubspaceEstimate",
)
def _(a):
    a = jnp.asarray(a)
    choices = ({"solver": PowerSteps()}, {"basis": Cosines(0.4 + a)}, {"basis": Sinusoids(0.5 + a)})
    return [
        jkoop.fit(samples(a), delays=12, rank=2, estimator=Damped(0.9 + a), **one).step for one in choices
    ]


class Two(jkoop.RankRule):
    def choose(self, singular_values, energy, shape):
        return 2


@row("fit with a rank rule", "RankRule GavishDonoho Energy", SHAPES, "give it as a number", SETTINGS)
def _(a):
    rules = (jkoop.GavishDonoho(), jkoop.Energy(0.99), Two())
    return [jkoop.fit(samples(a), delays=12, rank=rule).singular_values for rule in rules]


@row("fit with a rank and no window", "", SHAPES, "give delays and rank", SETTINGS)
def _(a):
    return jkoop.fit(samples(a), rank=4).eigenvalues


@row("fit with no settings", "", SHAPES, "model's refit", "refit of a search")
def _(a):
    return read_all(jkoop.fit(samples(a)), "eigenvalues amplitudes")


@row("fit with a horizon", "", SHAPES, "model's refit", "refit for a horizon")
def _(a):
    return jkoop.fit(samples(a), **SIZES, horizon=5, closure=jkoop.LinearClosure(6)).forecast(Y, 3)


@functools.cache
def chosen(**settings):
    with jax.core.eval_context():
        return jkoop.fit(Y, **settings)


@row("refit of a search", "Model.refit")
def _(a):
    return read_all(chosen().refit(samples(a)), "eigenvalues amplitudes trusted")


@row("refit for a horizon")
def _(a):
    return chosen(**SIZES, horizon=5, closure=jkoop.LinearClosure(6)).refit(samples(a)).forecast(Y, 3)


TIMES = K + 0.4 * INPUT


def uneven(a):
    return jkoop.Irregular(TIMES, np.exp(-0.004 * TIMES) * np.cos(0.5 * TIMES) + 0.02 * NOISE + a * DIRECTION)


@row("fit at uneven times", "", SHAPES, "model's refit", "refit at uneven times")
def _(a):
    return read_all(jkoop.fit(uneven(a)), "eigenvalues amplitudes")


@functools.cache
def chosen_unevenly():
    with jax.core.eval_context():
        return jkoop.fit(uneven(0))


@row("refit at uneven times", "Irregular")
def _(a):
    model = chosen_unevenly().refit(uneven(a))
    return model.eigenvalues, model.forecast_at(uneven(a), 0.7)


@row("a stream", "Stream " + members("Stream", "update merge model channels"))
def _(a):
    empty = jkoop.Stream(delays=8, rank=2)
    return empty.update(samples(a)).merge(empty.update(Y[:40])).model().eigenvalues


@row("fit with inputs", "StateSpace Model.state_space Model.dead_time")
def _(a):
    y, u = RESPONSE + 0.02 * samples(a), INPUT + a * NOISE
    model = jkoop.fit(y, inputs=u, delays=4, rank=2)
    results = model.reconstruct(y, inputs=u), jkoop.backtest(model, y, inputs=u, horizon=2, season=3).errors
    return model.forecast(y[:20], 3, inputs=u[:23]), model.state_space(minimal=True), results, model.dead_time


@row("fit with inputs and no window", "", SHAPES, "model's refit", "fit with inputs")
def _(a):
    return jkoop.fit(RESPONSE + 0.02 * NOISE + a * DIRECTION, inputs=INPUT).eigenvalues


@row("closures in closed form", "LinearClosure KernelClosure")
def _(a):
    closures = (jkoop.LinearClosure(6), *(jkoop.KernelClosure(1.0 + a, 1e-4, 8, stride=n) for n in (None, 2)))
    return [jkoop.fit(samples(a), **PLAIN, closure=closure).forecast(Y, 3) for closure in closures]


NEURAL = jkoop.NeuralClosure(width=4, depth=1, steps=3, horizon=2)


@row(
    "training a neural closure", "NeuralClosure", DERIVATIVES, "Use KernelClosure", "closures in closed form"
)
def _(a):
    return jkoop.fit(samples(a), **PLAIN, closure=NEURAL).forecast(Y, 3)


STATE_SPACE = jkoop.StateSpaceClosure(width=2, starts=1, steps=2, horizon=3, segments=40)


@row(
    "training a state-space closure",
    "StateSpaceClosure",
    DERIVATIVES,
    "Use KernelClosure",
    "closures in closed form",
)
def _(a):
    return jkoop.fit(samples(a), **PLAIN | {"delays": 4, "rank": 2}, closure=STATE_SPACE).forecast(Y, 3)


@row("stepping", "Model.state Model.advance")
def _(a):
    models = (layer(a), fitted(closure=jkoop.KernelClosure(1.0, 1e-4, centres=8)))
    return [model.advance(model.advance(model.state(samples(a)))[0])[1] for model in models]


@row("exponents of a closed model", "lyapunov_exponents", DERIVATIVES, "model's forecasts", "forecasts")
def _(a):
    return jkoop.lyapunov_exponents(fitted(closure=jkoop.LinearClosure(6)), samples(a), steps=10)


@row("forecasts", "Model.forecast Model.forecast_at")
def _(a):
    y, model = samples(a), layer(a)
    gappy = jnp.where(np.equal(K, len(K) - 5), jnp.nan, y)
    closed = fitted(closure=NEURAL).forecast(y, 3)
    return model.forecast(y, 3), model.forecast(gappy, 3), model.forecast_at(y, 0.5 + a), closed


@row(
    "applying a model",
    "Filters "
    + members("Model", "coordinates eigenfunctions eigenfilters windows reconstruct decompose")
    + members("Filters", "generator shift dual extended at slope_matrix shift_matrix cropped"),
)
def _(a):
    y, model = samples(a), layer(a)
    filters = model.basis.extended(model.moments, model.active).cropped(12, 4).dual()
    results = [model.windows(model.coordinates(y)), model.eigenfunctions(y), model.eigenfilters(0.3 + a)]
    results += [model.reconstruct(y), model.decompose(y, {"slow": (0, 0.25)})]
    return results, filters(0.3 + a), filters.shift(0.7 + a), filters.generator()


@row("a model as a layer", members("Model", "select with_dynamics pseudospectrum"))
def _(a):
    model = layer(a)
    changed = model.select([0]), model.with_dynamics(K=model.K * (1 + a))
    return read_all(model, MODEL), [one.forecast(Y, 3) for one in changed], model.pseudospectrum(0.3j + a)


GRID = f"{SPECTRUM} singular_values amplitudes residuals closure_error forecast_error taus"


def grid(a):
    return jkoop.sweep(samples(a), delays=[8, 12], ranks=[4], progress=False)


@row("sweep", "sweep Grid Grid.model " + members("Grid", SPECTRUM))
def _(a):
    result = grid(a)
    return read_all(result, GRID), result.model(delays=12, rank=4).forecast(Y, 3)


@row("a sweep's best cell", members("Grid", "best best_cell reason"), SHAPES, "grid.model", "sweep")
def _(a):
    return grid(a).best().eigenvalues


@row("fit to an ensemble", "Trajectories")
def _(a):
    runs = jkoop.Trajectories(samples(a).reshape(4, -1))
    return jkoop.fit(runs, **PLAIN).forecast(runs, 2)


@row("distance", "distance")
def _(a):
    return jkoop.distance(layer(a), tones()[0])


@functools.cache
def tones():
    with jax.core.eval_context():
        return [jkoop.fit(np.cos((0.5 + 0.1 * p) * K) + 0.02 * NOISE, delays=12, rank=2) for p in range(3)]


@row("making a family", "Family", SHAPES, "at works inside", "a family's model")
def _(a):
    members = [eqx.tree_at(lambda one: one.step, one, one.step * (1 + a)) for one in tones()[:1]] + tones()[
        1:
    ]
    return jkoop.Family(members, [0, 1, 2]).eigenvalues


@functools.cache
def family():
    with jax.core.eval_context():
        return jkoop.Family(tones(), [0, 1, 2])


@row("a family's model", members("Family", f"at {SPECTRUM}"))
def _(a):
    model = family().at(0.7 + a)
    return model.eigenvalues, model.amplitudes, model.forecast(Y, 3), read_all(family(), SPECTRUM)


@row("track", "track Track " + members("Track", SPECTRUM))
def _(a):
    return read_all(jkoop.track(samples(a), segment=80, hop=80, **PLAIN), f"{SPECTRUM} amplitudes times")


@row("refine", "refine")
def _(a):
    return jkoop.refine(fitted(), samples(a)).eigenvalues


@row("bootstrap", "bootstrap Intervals", DERIVATIVES, "model's own frequencies", SETTINGS)
def _(a):
    return jkoop.bootstrap(fitted(), samples(a), draws=3, block=5).intervals.frequencies


@row("backtest", "backtest Backtest")
def _(a):
    result = jkoop.backtest(layer(a), samples(a), horizon=3, season=12)
    return result.errors, result.naive_errors


@functools.cache
def backtested():
    with jax.core.eval_context():
        return jkoop.backtest(fitted(), Y, horizon=3)


@row("an interval around a traced forecast", "Backtest.interval")
def _(a):
    return backtested().interval(samples(a)[:3])


ADAM = optax.adam(1e-3)


@row("a filter bank", "FilterBank " + members("FilterBank", "K filters state advance delays rank channels"))
def _(a):
    bank = traced_bank(a)
    stepped = bank.advance(bank.state(samples(a)), Y[0])[1]
    return bank(samples(a)), bank.K, stepped, jkoop.fit(Y, 0.5, basis=bank).forecast(Y, 3)


def traced_bank(a):
    bank = jkoop.FilterBank.of(fitted())
    return jax.tree.map(lambda leaf: leaf + a * NOISE[: leaf.size].reshape(leaf.shape), bank)


def with_targets(a):
    decoder, targets = eqx.nn.Linear(2, 1, key=jax.random.key(0)), RESPONSE + a * NOISE
    return jkoop.learn(
        samples(a), delays=4, rank=2, targets=targets, decoder=decoder, optimizer=ADAM, steps=2
    )


@row("learn with targets", "", DERIVATIVES, "jkoop.losses", "predictions")
def _(a):
    return with_targets(a).losses


@functools.cache
def decoded():
    with jax.core.eval_context():
        return with_targets(0.0)


@row("predictions", "Run.predict Run.svd_predict")
def _(a):
    return decoded().predict(samples(a)), decoded().svd_predict(
        jnp.where(np.equal(K, 9), jnp.nan, samples(a))
    )


@row("learn", "learn Run", DERIVATIVES, "jkoop.losses", "losses")
def _(a):
    def loss(filters, examples):
        return losses.forecast(filters, examples) + (1 + a) * losses.closure(filters, examples)

    settings = {"basis": jkoop.Polynomials(5), "optimizer": ADAM, "steps": 2, "loss": loss}
    return jkoop.learn(samples(a), delays=6, rank=2, **settings).losses


@row(
    "losses", members("losses", "Examples forecast closure forecast_and_closure forecast_each reconstruction")
)
def _(a):
    windows = samples(a).reshape(16, 1, 10)
    filters = eqx.tree_at(lambda f: f.samples, fitted().basis, fitted().basis.samples * (1 + a))
    every = (losses.forecast, losses.closure, losses.forecast_and_closure, losses.reconstruction)
    each = losses.Examples(windows[None, :12], windows[None, 12:])
    examples = losses.Examples(windows[:12], windows[12:], each)
    return [loss(filters, examples) for loss in (*every, losses.forecast_each)]


@row("a trained observable", "Observable")
def _(a):
    return jkoop.Observable(2, width=4).started(jnp.asarray(Y[:, None]))(samples(a))


@row("simulate", "simulate systems.System systems.VectorField")
def _(a):
    return jkoop.simulate(
        lambda t, x: jnp.cos(t) - (1 + a) * x, jnp.array([1 + a]), 0.1 + a, 5, transient=0.3 + a
    )


@row(
    "simulate with substeps",
    members("systems", "Duffing Linear Lorenz NonlinearSchrodinger Rossler VanDerPol"),
)
def _(a):
    every = [
        systems.Duffing(0.3 + a),
        systems.Lorenz(10 + a),
        systems.Rossler(0.2 + a),
        systems.VanDerPol(1 + a),
    ]
    every += [systems.Linear(Y[:4].reshape(2, 2) + a), systems.NonlinearSchrodinger(4, 30 + a)]
    settings = {"substeps": 2, "solver": diffrax.Bosh3()}
    states = [jkoop.simulate(one, Y[: one.dimension], 0.01, 3, **settings) for one in every]
    return states, every[-2].eigenvalues.sum(), every[-1].breather(0.1 + a)


@row("simulate with noise")
def _(a):
    noise = {"diffusion": lambda t, x: a + jnp.cos(x), "key": jax.random.key(0), "substeps": 2}
    return jkoop.simulate(lambda t, x: -(1 + a) * x, np.ones((2, 2)), 0.1 + a, 3, **noise)


@row("a stiff field", "systems.KuramotoSivashinsky")
def _(a):
    return jkoop.simulate(systems.KuramotoSivashinsky(1 + a, 8), samples(a)[:8], 0.1, 3, substeps=2)


@row("Linear.with_spectrum", "", TRANSFORMATIONS, "pass it to Linear", "simulate with substeps")
def _(a):
    return systems.Linear.with_spectrum([1j + a]).matrix


@row("baselines", members("baselines", "Baseline Monomials dmd edmd era hodmd"))
def _(a):
    y = samples(a)
    pairs = jnp.stack([y[1:], y[:-1]], 1)
    models = [method(y, **SIZES) for method in (baselines.hodmd, baselines.era)]
    lifts = (baselines.Monomials(1), lambda x: jnp.append(x, jnp.sin((1 + a) * x[0])))
    others = [baselines.dmd(pairs), *(baselines.edmd(pairs, observables=lift) for lift in lifts)]
    return [model.forecast(y, 2) for model in models], [(m.eigenvalues, m.forecast(pairs, 2)) for m in others]


THEORY = (
    "antisymmetry_defect closure_error derivative_coordinates overlap shift_coordinates universal_operator"
)


@row("theory", members("theory", f"{THEORY} taylor_autocovariance forced_model ForcedModel"))
def _(a):
    y, model = samples(a), layer(a)
    havok = theory.forced_model(model)
    results = [theory.antisymmetry_defect(model.T), theory.closure_error(model, 2)]
    results += [theory.derivative_coordinates(y, 0.5 + a, 3), theory.shift_coordinates(y, 3)]
    results += [theory.overlap(np.array([1.0, 2.0]), 1 + a), a * theory.universal_operator(3)]
    return (
        results,
        theory.taylor_autocovariance(y, 3)[0],
        havok.simulate(havok.coordinates(y)[0], havok.forcing(y)),
    )


@row("files and pandas, whose results are constants", "read load resample")
def _(a):
    with tempfile.TemporaryDirectory() as folder:
        jkoop.save(model := Path(folder) / "model.jkoop", fitted())
        pd.DataFrame({"time": K, "y": Y}).to_csv(table := Path(folder) / "table.csv", index=False)
        return jkoop.load(model).forecast(samples(a), 3), a * jkoop.resample(jkoop.read(table), 2).to_numpy()


@row("standard errors, which carry no derivative", "Model.standard_errors StandardErrors")
def _(a):
    return [a * part for part in fitted().standard_errors]


def on_host(label, names, *calls, remedy=None):
    """Each of the calls must refuse. With no other remedy, it is to make the same call outside."""
    ROWS[label] = Row(calls, tuple(names.split()), TRANSFORMATIONS, "outside jit, vmap and grad", remedy, 0)


def traced(result, a):
    return jax.tree.map(lambda leaf: leaf * (1 + a) if eqx.is_inexact_array(leaf) else leaf, result)


@functools.cache
def results():
    with jax.core.eval_context():
        return {"grid": grid(0.0), "track": jkoop.track(Y, segment=80, **SIZES), "backtest": backtested()}


def _save(a):
    with tempfile.TemporaryDirectory() as folder:
        jkoop.save(Path(folder) / "model.jkoop", layer(a))


on_host("fill_gaps", "fill_gaps", lambda a: jkoop.fill_gaps(samples(a), delays=12))
on_host(
    "spectral_measure",
    "spectral_measure SpectralMeasure",
    lambda a: jkoop.spectral_measure(samples(a)),
    remedy=SETTINGS,
)
on_host(
    "compare",
    "compare Comparison Comparison.table",
    lambda a: jkoop.compare({"one": fitted()}, samples(a), horizon=3).table(),
    remedy="backtest",
)
on_host(
    "tables, onsets, principal_angles, check_crowding and save",
    "Model.table Grid.table Track.table Backtest.table Family.table Family.onsets principal_angles "
    "theory.check_crowding save",
    lambda a: layer(a).table(),
    *(lambda a, name=name: traced(results()[name], a).table() for name in ("grid", "track", "backtest")),
    lambda a: traced(family(), a).table(),
    lambda a: traced(family(), a).onsets(),
    lambda a: jkoop.principal_angles(fitted(), layer(a)),
    lambda a: theory.check_crowding(layer(a)),
    lambda a: theory.forced_model(fitted()).active_intervals(samples(a)),
    _save,
)
on_host("plots", members("plot", " ".join(plot.__all__)), lambda a: plot.eigenvalues(layer(a)))
