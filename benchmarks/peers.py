"""Each family beside its peer, or beside the products and transforms that it cannot do without."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import dtprob
from benchmarks.harness import measure, table
from dtprob import inference
from dtprob.core.frames import to_unit
from dtprob.distributions import LinearDynamicalSystem
from dtprob.inference.lds.dynamics import stationary_covariance
from dtprob.inference.lds.lds_em import PARAMETERS, em_step
from dtprob.inference.multiscale.process import Tree, source_shapes
from dtprob.models.dynamic import em
from dtprob.models.multiscale.drawing import plan
from dtprob.scenes.render import face_landmarks
from dtprob.transforms.thin_plate import thin_plate
from dtprob.transforms.warps import pull
from dtprob.transforms.wavelet_trees import analyse, synthesise

KEY = np.zeros(2, np.uint32)  # key 0, made without starting a backend


class Race(NamedTuple):
    work: str
    peer: str
    ours: Callable[[], Any]
    theirs: Callable[[], Any]
    aim: float | None = None
    """The most that our time should be, over the peer's."""
    repeats: int = 1
    rounds: int = 5


def _scene(name: str, count: int, width: int, height: int) -> np.ndarray:
    return to_unit(dtprob.render_scene(name, count, size=(width, height)).frames)


def _take(stream: Callable[[], Iterator[jax.Array]], count: int) -> Callable[[], Any]:
    """Each call starts anew, since a stream that went on would do a chunk ahead, off the clock."""
    return lambda: [chunk.block_until_ready().shape for chunk in itertools.islice(stream(), count)]


def _fitting() -> Iterator[Race]:
    from sklearn.utils.extmath import randomized_svd

    frames = _scene("sea", 150, 128, 128)
    matrix, fit = (frames - frames.mean(0)).reshape(150, -1), partial(dtprob.DynamicTexture.fit, frames)
    work, ours = "lds fit, 150 x 128 x 128 x 3, 30 states", partial(fit, state_dim=30)
    yield Race(
        work,
        "scikit-learn's randomized SVD",
        ours,
        partial(randomized_svd, matrix, 30, random_state=0),
        1 / 4,
    )
    yield Race(
        "the same",
        "NumPy's thin SVD",
        ours,
        partial(np.linalg.svd, matrix, full_matrices=False),
        1 / 15,
        rounds=3,
    )

    training, products = em.prepare([frames]), jax.jit(lambda y, c, x: (y @ c.T, x @ y))
    for n in (10, 30):
        model = fit(state_dim=n, method="ridge", linear=True)
        start = {name: getattr(model, name) for name in PARAMETERS}
        data, parameters, settings = em.em_problem(training, start, frozenset(), False, False)
        bare = partial(products, data.values[0], model.loadings.reshape(n, -1), jnp.ones((n, 150)))
        ours = partial(em_step, data, None, parameters, settings)
        yield Race(f"an EM iteration on that, {n} states", "its two products", ours, bare, 2, 20)


def _kalman() -> Iterator[Race]:
    """The peers get the same model, and must agree with us."""
    import pykalman
    from dynamax.linear_gaussian_ssm import lgssm_smoother
    from dynamax.linear_gaussian_ssm.inference import make_lgssm_params
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    frames = _scene("smoke", 100, 32, 32).mean(-1)
    model = dtprob.DynamicTexture.fit(frames, state_dim=10, noise="shared", linear=True)
    data = np.ascontiguousarray((frames - np.asarray(model.mean)[..., 0]).reshape(100, -1), float)
    emit, noise = (
        np.asarray(model.loadings, float).reshape(10, -1).T,
        float(model.noise_variance) * np.eye(1024),
    )
    transition, factor = (np.asarray(matrix, float) for matrix in model.dynamics)
    process, start = (
        factor @ factor.T,
        (np.zeros(10), np.asarray(stationary_covariance(model.dynamics), float)),
    )

    collapsed = KalmanFilter(
        1024, 10, design=emit, obs_cov=noise, transition=transition, selection=np.eye(10), state_cov=process
    )
    collapsed.bind(data)
    collapsed.initialize_stationary()
    collapsed.filter_collapsed = True
    work = "likelihood, 100 x 1,024 pixels, 10 states"
    yield Race(work, "statsmodels, collapsed", partial(model.log_prob, frames), collapsed.loglike, 1 / 10, 20)

    def smooth() -> Any:
        return model.condition(frames).states()

    parameters = make_lgssm_params(*map(jnp.asarray, (*start, transition, process, emit, noise)))
    dense = partial(jax.jit(lgssm_smoother), parameters, jnp.asarray(data))
    yield Race("the smoother on that", "dynamax", smooth, dense, 1 / 500, rounds=2)
    plain = pykalman.KalmanFilter(
        transition, emit, process, noise, initial_state_mean=start[0], initial_state_covariance=start[1]
    )
    few = Race(
        "the same, 10 frames",
        "pykalman",
        lambda: model.condition(frames[:10]).states(),
        partial(plain.smooth, data[:10]),
        rounds=1,
    )
    yield few
    np.testing.assert_allclose(
        [collapsed.loglike(), dense().marginal_loglik], model.log_prob(frames), rtol=1e-2
    )
    np.testing.assert_allclose(few.ours()[0], few.theirs()[0], atol=1e-2)


def _changing() -> Iterator[Race]:
    """A transition for each step, and a drive. The peers must agree with us."""
    from dynamax.linear_gaussian_ssm import inference as dynamax
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    rng, (count, n, width) = np.random.default_rng(0), (100, 10, 1024)
    transitions = 0.9 * np.linalg.qr(rng.normal(size=(count, n, n)))[0]
    loadings, inputs, gains = (rng.normal(size=shape) for shape in ((n, width), (count, 2), (2, n)))
    factor, drive, eye = 0.4 * np.eye(n), inputs @ gains, np.eye(n)
    system = inference.LinearSystem(
        inference.PerStep(transitions), factor, loadings, 4.0, initial_covariance=eye
    )
    series = LinearDynamicalSystem(**system._asdict(), num_steps=count, drive=drive)
    values = np.asarray(series.sample(KEY), float)

    collapsed = KalmanFilter(width, n)
    collapsed.bind(values)
    collapsed.initialize_known(np.zeros(n), eye)
    collapsed["design"], collapsed["obs_cov"] = loadings.T, 4 * np.eye(width)
    collapsed["selection"], collapsed["state_cov"] = factor, eye
    # Its dynamics at t lead to t + 1, and time is its last axis.
    for name, array in {"transition": transitions, "state_intercept": drive}.items():
        collapsed[name] = np.moveaxis(np.roll(array, -1, 0), 0, -1)
    collapsed.filter_collapsed = True
    work = "likelihood, the same sizes, with a transition for each step and a drive"
    yield Race(
        work, "statsmodels, collapsed", partial(series.log_prob, values), collapsed.loglike, 1 / 10, 20
    )

    parameters = dynamax.ParamsLGSSM(
        dynamax.ParamsLGSSMInitial(np.zeros(n), eye),
        dynamax.ParamsLGSSMDynamics(transitions, np.zeros(n), gains.T, factor @ factor.T),
        dynamax.ParamsLGSSMEmissions(loadings.T, np.zeros(width), np.zeros((width, 2)), 4 * np.eye(width)),
    )
    dense = partial(jax.jit(dynamax.lgssm_smoother), *jax.tree.map(jnp.asarray, (parameters, values, inputs)))
    smooth = partial(inference.kalman_smoother, series.system, values, drive=series.drive)
    yield Race("the smoother on that", "dynamax", smooth, dense, 1 / 100, rounds=2)
    np.testing.assert_allclose(collapsed.loglike(), series.log_prob(values), rtol=1e-5)
    np.testing.assert_allclose(dense().smoothed_means, smooth().means, atol=1e-2)


def _streaming() -> Iterator[Race]:
    model = dtprob.DynamicTexture.fit(
        dtprob.render_scene("flame", 110, size=(1920, 1080)).frames, state_dim=100
    )
    states, product = jnp.ones((16, 100)), jax.jit(lambda x, c: jnp.tensordot(x, c, 1))
    bare = _take(lambda: (product(states, model.loadings) for _ in range(5)), 5)
    ours = _take(partial(model.stream, KEY, chunk_size=16), 5)
    yield Race("lds stream, 80 x 1920 x 1080, 100 states", "its product", ours, bare, 1.5, rounds=3)


def _layers() -> Iterator[Race]:
    frames, options = (
        _scene("collage", 60, 160, 110).mean(-1),
        {"state_dim": 10, "max_iterations": 10, "tolerance": 0},
    )
    single = partial(dtprob.DynamicTexture.fit, frames, method="em", linear=True, **options)
    peer, three = "three lds fits of the whole frame by EM", lambda: [single() for _ in range(3)]
    ours = partial(dtprob.LayeredTexture.fit, frames, layers=3, linear=True, **options)
    yield Race("layered fit, 60 x 160 x 110, 3 layers", peer, ours, three, 3)
    ours = partial(dtprob.ApproximateLayeredTexture.fit, frames, layers=3, **options)
    yield Race("approx-layered fit, the same", peer, ours, three)


@jax.jit
def _tree_products(tree: Tree, key: jax.Array, parents: list[jax.Array]) -> list[jax.Array]:
    products = []
    for level, parent in zip(tree.levels, parents, strict=True):
        v = jax.random.normal(key, (len(parent), level.innovation_factor.shape[-1]))
        x = parent @ level.descent[0].T + v @ level.innovation_factor[0].T
        products += [x, *(v @ matrix[0] for matrix in level.dynamics or ())]
    return [jnp.tensordot(x, tree.loadings, 1), *products]


def _multiscale() -> Iterator[Race]:
    frames = _scene("sea", 150, 256, 256)[:, 128:, 64:192]
    for method in ("flow", "paper"):
        model = dtprob.MultiscaleTexture.fit(frames, method=method)
        shapes = source_shapes(model.tree, plan(model, (256, 256)).grid)
        parents = [
            jnp.ones((10 * nodes, level.descent.shape[-1]))
            for level, (nodes, _) in zip(model.tree.levels, shapes, strict=True)
        ]
        products = partial(_tree_products, model.tree, KEY, parents)
        bare = _take(lambda products=products: (products()[0] for _ in range(30)), 30)
        ours = _take(partial(model.stream, KEY, size=(256, 256), chunk_size=10), 30)
        yield Race(
            f"multiscale {method}, 300 x 256 x 256", "its products and random draws", ours, bare, 3, rounds=3
        )


def _figures() -> Iterator[Race]:
    from scipy.interpolate import RBFInterpolator

    rng = np.random.default_rng(0)
    centres, values, points = rng.random((88, 2)), rng.random((88, 2)), rng.random((128**2, 2))
    ours = partial(jax.jit(thin_plate), *map(jnp.asarray, (centres, values, points)))
    yield Race(
        "thin-plate spline, 88 to 16,384 points",
        "SciPy",
        ours,
        lambda: RBFInterpolator(centres, values)(points),
        1,
        10,
    )

    size, resample = (
        (360, 288),
        jax.jit(lambda frames, fields: jax.lax.map(lambda pair: pull(*pair), (frames, fields))),
    )
    face = dtprob.render_scene("face", 100, size=size).frames
    bare = partial(resample, jnp.asarray(to_unit(face)), jnp.full((100, 288, 360, 2), 0.01))
    model = dtprob.AppearanceTexture.fit(face, face_landmarks(100, size))
    yield Race(
        "appearance draw, 100 x 360 x 288",
        "warping as many frames",
        partial(model.sample, KEY, 100),
        bare,
        rounds=3,
    )
    model = dtprob.PeriodicTexture.fit(dtprob.render_scene("pendulum", 100, size=size).frames)
    yield Race(
        "periodic draw, the same", "warping as many frames", partial(model.sample, KEY, 100), bare, rounds=3
    )


def _merging() -> Iterator[Race]:
    from pyrtools.pyramids import SteerablePyramidFreq

    frames = _scene("flame", 32, 256, 256)
    picture, movie = frames[0, ..., :1], jnp.asarray(frames)
    yield Race(
        "steerable pyramid and back, 256 x 256",
        "pyrtools",
        lambda: synthesise(analyse(picture, 4), 256),
        lambda: SteerablePyramidFreq(picture[..., 0], height=4, order=3).recon_pyr(),
        1,
        10,
    )
    for method in ("neighbours", "paper"):
        yield Race(
            f"tree {method} fit and draw, 32 x 256 x 256 x 3",
            "a wavelet transform and its inverse",
            lambda method=method: dtprob.TreeTexture.fit(frames, method=method).sample(KEY),
            lambda: synthesise(analyse(movie, 6, 3), 32),
            5,
            rounds=3,
        )


def _row(race: Race) -> list[str]:
    jax.clear_caches()
    ours, theirs = measure(race.ours, race.theirs, rounds=race.rounds, repeats=race.repeats)
    ratio = ours.warm / theirs.warm
    aim = "" if race.aim is None else f"{race.aim:.2g}" + " **missed**" * bool(ratio > race.aim)
    milliseconds = [f"{float(f'{1e3 * timing.warm:.3g}'):g}" for timing in (ours, theirs)]
    costs = f"{ours.compiling:.1f}", f"{ours.memory / 1e6:.0f}"
    return [race.work, race.peer, *milliseconds, f"{ratio:.2g}", aim, *costs]


def ratios() -> None:
    """Warm time over the peer's in the same run, so lower is better. A miss of the aim is marked."""
    groups = _fitting, _kalman, _changing, _streaming, _layers, _multiscale, _figures, _merging
    header = ["work", "peer", "ms", "peer's ms", "ratio", "aim", "compiling, s", "peak MB"]
    table(header, (_row(race) for races in groups for race in races()))


BENCHMARKS = (ratios,)
