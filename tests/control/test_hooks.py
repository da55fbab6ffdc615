"""A user's rule, kernel or model is called on every path, or the run is refused."""

import functools
import inspect

import interface
import numpy as np
import pytest
from scenes import JITTER, REFERENCE_ROOM, error_db, small_scene

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.analysis import evaluate, evaluate_broadband, export_filters, summary

SCENE = small_scene()
BRIEF = {"duration": 0.5, "taps": 8}


def tonal(controller, scene=SCENE, **options):
    return evaluate(scene, {"own": controller}, [300], **{"record": [0, 1, 50, 300]} | options)


def broadband(controller, scene=SCENE, **options):
    return evaluate_broadband(scene, {"own": controller}, **BRIEF | options)


def using(rule, hook="prepare", **settings):
    return type("Own", (qc.Controller,), {hook: lambda self, knowledge: rule(knowledge)})(**settings)


class Gradient(qc.AdaptiveFilter):
    def change(self, references, errors):
        path = self.knowledge.secondary_path
        step = 0.5 / (np.linalg.norm(path, 2) ** 2 * np.linalg.norm(references) ** 2 + 1e-3)
        return -step * path.conj().T @ errors.T @ references.conj()

    def adapt(self, references, drives, errors):
        self.filter = self.filter + self.change(references, errors)


class OwnPlay(Gradient):
    """Keeps its weights somewhere else."""

    weights = 0

    def play(self, references):
        return references @ (self.weights + self.filter).T

    def adapt(self, references, drives, errors):
        self.weights = self.weights + self.change(references, errors)


class OwnDrive(OwnPlay):
    play = qc.AdaptiveFilter.play

    def drive(self, reference):
        return super().drive(reference) + (self.weights + self.filter) @ reference


class OwnUpdate(Gradient):
    def drive(self, reference):
        self.reference = reference
        return super().drive(reference)

    def update(self, error):
        self.filter = self.filter + self.change(self.reference[None], error[None])

    def adapt(self, references, drives, errors):
        raise AssertionError("update does not call this")


class Clipping(Gradient):
    def play(self, references):
        drives = super().play(references)
        return drives * 0.05 / np.maximum(abs(drives), 0.05)


TWO = [qs.NoiseSource((-2.5, 0.4, 0.1), perturbation=JITTER), qs.NoiseSource((1, 3, 0))]


@pytest.mark.parametrize("scene", [SCENE, small_scene(noise=TWO)], ids=["constant", "random"])
@pytest.mark.parametrize("rule", [Gradient, OwnPlay, OwnDrive, OwnUpdate])
def test_a_rule_without_weights_is_scored_on_what_it_plays(rule, scene):
    found, expected = (tonal(each, scene, trials=2) for each in (using(rule), qc.MultipointControl(epsilon=1e-3)))
    for name in ("noise_reduction", "effort", "filter"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-8)


def moved_to(module, cls):
    """A copy of a class and of its bases from this file, as if they were written in another module."""
    if cls.__module__ != __name__:
        return cls
    members = {name: each for name, each in vars(cls).items() if not name.startswith(("__", "_abc"))}
    return type(cls.__name__, tuple(moved_to(module, each) for each in cls.__bases__), members | {"__module__": module})


class Halved(Gradient):
    def drive(self, reference):
        return 0.5 * qc.AdaptiveFilter.drive(self, reference)


class HalvedBroadband(qc.BroadbandFilter):
    def play(self, references):
        return 0.5 * qc.BroadbandFilter.play(self, references)

    def adapt(self, references, drives, errors):
        self.filter[:, 0, 0] -= 0.01 * errors[0, :4] * references[0, 0]


@pytest.mark.filterwarnings("ignore::quietzone.analysis.ControlWarning")
@pytest.mark.parametrize(
    ("algorithm", "hook", "run"), [(Halved, "prepare", tonal), (HalvedBroadband, "prepare_broadband", broadband)]
)
def test_an_algorithm_runs_alike_inside_and_outside_the_package(algorithm, hook, run):
    def controller(module, **settings):
        moved = moved_to(module, algorithm)
        return type("Own", (qc.Controller,), {hook: lambda self, known: moved(known), "__module__": module})(**settings)

    outside, inside = (run(controller(module)) for module in ("mine", "quietzone.control.methods.mine"))
    for name in ("noise_reduction", "effort", "filter"):
        np.testing.assert_array_equal(inside[name], outside[name])
    with pytest.raises(ValueError, match="effort_penalty makes no difference"):
        run(controller("quietzone.control.methods.mine", effort_penalty=0.1))
    with pytest.raises(ValueError, match=f"own {hook}, which"):
        (tonal if run is broadband else broadband)(controller("quietzone.control.methods.mine"))


def test_a_marked_method_gets_the_short_cut_and_its_override_does_not():
    sizes = []

    class Blockwise(qc.BroadbandFilter):
        @qc.keeps_contract
        def play(self, references):
            sizes.append(len(references))
            return super().play(references)

        def adapt(self, references, drives, errors):
            pass

    class Wrapped(Blockwise):
        @functools.wraps(Blockwise.play)
        def play(self, references):
            return super().play(references)

    for kind, size in ((Blockwise, 8), (Wrapped, 1)):
        sizes.clear()
        results = broadband(using(functools.partial(kind, block_size=8), "prepare_broadband"))
        assert set(sizes) == {size}
        assert results["filter"].isnull().all() == (kind is Wrapped)


def test_an_algorithm_chooses_its_blocks_and_reads_the_references_before_the_latency():
    seen = []

    class Growing(qc.BroadbandFilter):
        def adapt(self, references, drives, errors):
            seen.append((references[:, 0].copy(), self.received(len(errors))[:, 0]))
            self.set_next_block(min(len(errors) + 1, 5))

    class Peeking(Growing):
        def play(self, references):
            return np.tile(self.received(1), 4)

    broadband(using(Growing, "prepare_broadband"), latency=0.001)
    late, early = (np.concatenate(each) for each in zip(*seen, strict=True))
    assert [len(each) for each, _ in seen[:6]] == [1, 2, 3, 4, 5, 5]
    np.testing.assert_array_equal(late[2:], early[:-2])
    with pytest.raises(RuntimeError, match="skip the latency"):
        broadband(using(Peeking, "prepare_broadband"))


def test_an_own_expected_reduction_reaches_the_results():
    class Counting(Gradient):
        expected_reduction = 0.0

        def adapt(self, references, drives, errors):
            super().adapt(references, drives, errors)
            self.expected_reduction -= 0.01

    class Stating(qc.MultipointControl):
        def prepare(self, knowledge):
            algorithm = super().prepare(knowledge)
            algorithm.expected_reduction = -7
            return algorithm

    controllers = {"counting": using(Counting), "stating": Stating(), "silent": qc.MultipointControl()}
    results = evaluate(SCENE, controllers, [300], record=[300])
    np.testing.assert_allclose(results.expected_reduction[:, 0, 0], [-3, -7, np.nan])
    stated = type("Stated", (FxLMS,), {"expected_reduction": property(lambda self: -4.5)})
    assert broadband(using(stated, "prepare_broadband")).expected_reduction.item() == -4.5
    assert "expected_reduction" not in tonal(using(Gradient))
    with pytest.warns(UserWarning, match="Wordy.expected_reduction is 'much'"):
        assert "expected_reduction" not in tonal(using(type("Wordy", (Gradient,), {"expected_reduction": "much"})))


def test_a_nonlinear_play_is_scored_on_a_tone_and_refused_on_random_references():
    results = tonal(using(Clipping))
    assert abs(results["filter"]).max() == pytest.approx(0.05)
    with pytest.raises(ValueError, match="Clipping has its own play or drive, which is not linear"):
        tonal(using(Clipping), small_scene(amplitudes="random"))


def test_a_warm_start_is_kept():
    class Warm(qc.MultipointControl):
        def prepare(self, knowledge):
            rule = super().prepare(knowledge)
            rule.filter += tonal(qc.MultipointControl(), record=[50])["filter"].values[0, 0, 0]
            return rule

    found, expected = tonal(Warm(), record=[0, 250]), tonal(qc.MultipointControl(), record=[50, 300])
    np.testing.assert_allclose(found.noise_reduction, expected.noise_reduction)


def test_a_method_that_is_replaced_on_one_object_is_refused():
    class Patched(qc.MultipointControl):
        def prepare(self, knowledge):
            rule = super().prepare(knowledge)
            rule.adapt = lambda *signals: None
            return rule

    with pytest.raises(TypeError, match="replaces adapt on one object"):
        tonal(Patched())


@pytest.mark.parametrize("settings", [{"power_limit": 0.01}, {"path_modelling": qc.OnlinePathModelling(duration=100)}])
def test_the_limit_and_path_modelling_reach_a_users_rule(settings):
    scene = small_scene(path_estimate=qs.GainPhaseError(phase_bias_deg=120 if "path_modelling" in settings else 0))
    found, expected = (
        tonal(each, scene) for each in (using(Gradient, **settings), qc.MultipointControl(epsilon=1e-3, **settings))
    )
    assert found.noise_reduction[0, 0, -1].item() == pytest.approx(expected.noise_reduction[0, 0, -1].item(), abs=0.01)
    assert found.effort[0, 0, -1].item() == pytest.approx(expected.effort[0, 0, -1].item(), rel=1e-3)
    with pytest.raises(ValueError, match=next(iter(settings))):
        tonal(using(OwnPlay, **settings))


def test_the_limit_holds_in_a_users_own_loop():
    assert using(Gradient, power_limit=0.5).prepare(qc.Knowledge.from_scene(SCENE, 300)).power_limit == 0.5


class FxLMS(qc.BroadbandFilter):
    def __init__(self, knowledge, leak=0.0, block_size=1):
        super().__init__(knowledge, block_size=block_size)
        self.leak, self.filtered = leak, np.zeros((len(knowledge.microphones), *self.filter.shape))

    def adapt(self, references, drives, errors):
        path = self.knowledge.secondary_path
        for past, error in zip(self.past(path.shape[-1]), errors, strict=True):
            self.filtered = np.concatenate([(path @ past.T)[..., None], self.filtered[..., :-1]], axis=-1)
            self.filter -= 0.02 * np.tensordot(error, self.filtered, 1) + self.leak * self.filter


def test_an_effort_penalty_is_used_by_the_rule_or_refused():
    class Leaky(qc.Controller):
        def prepare_broadband(self, knowledge):
            return FxLMS(knowledge, self.effort_penalty)

    assert broadband(Leaky(effort_penalty=0.1)).effort[0, -1] < broadband(Leaky()).effort[0, -1] / 2
    with pytest.raises(ValueError, match="effort_penalty makes no difference"):
        broadband(using(FxLMS, "prepare_broadband", effort_penalty=0.1))
    with pytest.raises(ValueError, match="effort_penalty makes no difference"):
        tonal(using(Gradient, effort_penalty=0.1))


@pytest.mark.parametrize("block_size", [1, 5, 256])
def test_a_broadband_rule_equals_a_literal_loop(block_size):
    class Given(qs.Signal):
        def chunks(self, sample_rate, generator):
            yield np.random.default_rng(0).standard_normal(3000)

    length, taps, latency = 2200, 6, 2
    rule = using(lambda knowledge: FxLMS(knowledge, block_size=block_size), "prepare_broadband")
    options = {"duration": length / 2000, "taps": taps, "latency": latency / 2000, "response_taps": 40}
    found = broadband(rule, signal=Given(), **options)["filter"].values[0, 0, :, 0]

    (source,) = Given().chunks(2000, None)
    primary, path = (
        SCENE.acoustics.impulse_responses(each, SCENE.microphones, sample_rate=2000, taps=40).values
        for each in (SCENE.source_positions(), SCENE.loudspeakers)
    )
    x = np.pad(source, (latency + 100, 0))
    filtered = np.apply_along_axis(np.convolve, -1, path, x)
    noise, y = np.apply_along_axis(np.convolve, -1, primary[:, 0], source), np.zeros((100 + length, 4))
    w, gradient = np.zeros((4, taps)), 0
    for n in range(100, 100 + length):
        y[n] = w @ x[n : n - taps : -1]
        error = noise[:, n - 100] + np.einsum("mlt,tl->m", path, y[n : n - 40 : -1])
        gradient = gradient + np.einsum("m,mlt->lt", error, filtered[..., n : n - taps : -1])
        if (n - 99) % block_size == 0:
            w, gradient = w - 0.02 * gradient, 0
    assert error_db(found, w) < -200


def test_a_broadband_rule_keeps_the_limit_and_may_play_what_it_likes(tmp_path):
    class Silent(FxLMS):
        def play(self, references):
            return 0 * super().play(references)

    assert 1e-4 < broadband(using(FxLMS, "prepare_broadband", power_limit=1e-3)).effort.max() <= 1e-3
    results = broadband(using(Silent, "prepare_broadband"))
    np.testing.assert_allclose(results.noise_reduction, 0, atol=1e-9)
    with pytest.raises(ValueError, match="'own' has no FIR filter"):
        export_filters(results, tmp_path / "a.csv")
    with pytest.raises(TypeError, match="overrides drive"):
        type("Early", (FxLMS,), {"drive": lambda self, references: None})


def test_a_rule_of_one_domain_is_refused_in_the_other():
    with pytest.raises(ValueError, match="own prepare, which broadband runs do not call"):
        broadband(using(Gradient))
    with pytest.raises(ValueError, match="own prepare_broadband, which tonal runs do not call"):
        tonal(using(FxLMS, "prepare_broadband"))
    with pytest.raises(TypeError, match="implement one of weights, prepare"):
        qc.Controller()


class Gaussian(qc.Kernel):
    def matrix(self, first, second, wavenumber):
        return 3 * np.exp(-0.2 * wavenumber**2 * np.sum((first[:, None] - second) ** 2, axis=2))


class Same(qc.Kernel):
    def matrix(self, first, second, wavenumber):
        return super().matrix(first, second, wavenumber)


def test_interpolation_is_ridge_regression_with_the_users_kernel():
    at, points, kernel = SCENE.microphones.positions, SCENE.scored_points, Gaussian()
    found = qc.interpolate(at, at[:, 0], points, frequency=343, kernel=kernel, regularization=0.1)
    gram = kernel.matrix(at, at, 2 * np.pi) + 0.1 * np.eye(9)
    np.testing.assert_allclose(found, kernel.matrix(points, at, 2 * np.pi) @ np.linalg.solve(gram, at[:, 0]))


@pytest.mark.parametrize("kind", [qc.TotalKernelControl, qc.IndividualKernelControl, qc.LearnedKernelControl])
def test_kernel_controllers_take_a_kernel(kind):
    plain, same, other = (tonal(kind(kernel=each)).noise_reduction[0, 0, -1] for each in (None, Same(), Gaussian()))
    assert same.item() == pytest.approx(plain.item(), abs=1e-3)
    assert abs(other - plain) > 0.01
    assert kind.from_json(kind(kernel=Gaussian()).to_json()) == kind(kernel=Gaussian()) != kind()


@pytest.mark.parametrize("kind", [qc.TotalKernelControl, qc.IndividualKernelControl])
def test_an_aimed_kernel_keeps_its_own_beta(kind):
    aimed, known = qc.Kernel(beta=4, directions=SCENE.noise[0].position), qc.Knowledge.from_scene(SCENE, 300)
    assert max(map(error_db, kind(kernel=aimed).weights(known), kind(beta=4).weights(known))) < -180
    with pytest.raises(ValueError, match="give only one"):
        kind(kernel=aimed, beta=3)


def test_a_hole_in_a_region_is_neither_scored_nor_controlled():
    class Hollow(qs.Cuboid):
        def contains(self, points):
            return super().contains(points) & (np.atleast_2d(points)[:, 0] > 0)

    region = Hollow((0.3, 0.3, 0.1))
    for points in (region.scoring_points, qs.Gauss().rule(region, 5)[0], qs.MonteCarlo(50).rule(region, 5)[0]):
        assert points[:, 0].min() > 0


def test_a_change_that_the_run_would_miss_is_refused():
    class Drifting(qs.NoiseSource):
        def position_at(self, iteration):
            return np.add(self.position, (0, 1e-3 * iteration, 0))

    for run in (tonal, broadband):
        with pytest.raises(ValueError, match="own position_at"):
            run(qc.MultipointControl(), small_scene(noise=Drifting((-2.5, 0, 0))))


def spying(item, method, calls):
    """`item` as an instance of a user's subclass that overrides `method` with the same behaviour."""

    def spy(self, *arguments, **options):
        calls.append(method)
        return getattr(super(kind, self), method)(*arguments, **options)

    kind = type("Spy", (type(item),), {method: spy})
    spied = object.__new__(kind)
    vars(spied).update(vars(item))
    return spied


def in_scene(part):
    return lambda spied: (small_scene(**{part: spied}), qc.TotalKernelControl())


def as_controller(spied):
    return SCENE, spied


def as_kernel(kind):
    return lambda spied: (SCENE, kind(kernel=spied))


PARTS = {
    "free field": (qs.FreeField(), in_scene("acoustics")),
    "room": (REFERENCE_ROOM.replace(max_order=1), in_scene("acoustics")),
    "region": (SCENE.region, in_scene("region")),
    "source": (SCENE.noise[0], in_scene("noise")),
    "wave": (qs.PlaneWave((-1, 0, 0)), in_scene("noise")),
    "exact path": (qs.ExactPath(), in_scene("path_estimate")),
    "path error": (qs.AdditivePathError(-40), in_scene("path_estimate")),
    "perturbation": (JITTER, lambda spied: (small_scene(None, spied), qc.MultipointControl())),
    "scene": (SCENE, lambda spied: (spied, qc.MultipointControl())),
    "integration": (qs.Gauss(), lambda spied: (SCENE, qc.TotalKernelControl(integration=spied))),
    "multipoint": (qc.MultipointControl(), as_controller),
    "learned": (qc.LearnedKernelControl(), as_controller),
    "total's kernel": (qc.Kernel(), as_kernel(qc.TotalKernelControl)),
    "individual's kernel": (qc.Kernel(), as_kernel(qc.IndividualKernelControl)),
}
# These build, describe or draw an object, and no run needs them.
NO_PART_OF_A_RUN = {"replace", "to_json", "from_json", "moved", "rotated", "facts", "wall_outlines"}
NO_PART_OF_A_RUN |= {"at_temperature", "outlines_around", "opening_outlines"}
# A run uses these only with a setting that these scenes lack, such as an exterior, tolerances or temporary microphones.
ONLY_WHEN_ASKED = {
    **dict.fromkeys(
        ["check_apart", "anchored", "settled", "mounting_normals", "plane_wave_array", "clearance"],
        qs.Acoustics,
    ),
    **dict.fromkeys(["check_directions", "plane_wave_tail"], qs.Acoustics),
    **dict.fromkeys(["sample", "lattice", "coarse_points", "shares"], qs.Region),
    "is_ever_solid": qs.Scene,  # it is asked once, when the scene is built
}
HOOKS = [
    (name, method)
    for name, (item, _) in PARTS.items()
    for method in interface.public_members(type(item))
    if inspect.isfunction(getattr(type(item), method)) and method not in NO_PART_OF_A_RUN
    if not isinstance(item, ONLY_WHEN_ASKED.get(method, ()))
]


@pytest.mark.parametrize("run", [tonal, broadband])
@pytest.mark.parametrize(("name", "method"), HOOKS)
def test_every_override_is_called_or_refused_by_name(name, method, run):
    (item, place), calls = PARTS[name], []
    scene, controller = place(spying(item, method, calls))
    try:
        run(controller, scene)
    except ValueError as error:
        assert f"own {method}" in str(error)
    else:
        is_broadband_only = method in ("response_length", "check_band", "signals")
        assert calls or (run is tonal and is_broadband_only)


@pytest.mark.parametrize("method", ["drive", "play", "update", "learn", "adapt", "fork", "step"])
@pytest.mark.parametrize("amplitudes", ["constant", "random"])
def test_overrides_of_the_built_in_rule_take_no_short_cut(method, amplitudes):
    calls, scene = [], small_scene(amplitudes=amplitudes)
    found = tonal(using(lambda known: spying(qc.MultipointControl().prepare(known), method, calls)), scene)
    assert calls
    np.testing.assert_allclose(found.noise_reduction, tonal(qc.MultipointControl(), scene).noise_reduction, atol=1e-8)


def test_an_own_transfer_changes_the_result():
    class Slow(qs.FreeField):
        def transfer(self, sources, receivers, frequencies):
            return super().transfer(sources, receivers, np.multiply(frequencies, 2))

    found, expected = (
        summary(tonal(qc.MultipointControl(), small_scene(acoustics=each))).noise_reduction
        for each in (Slow(), qs.FreeField(speed_of_sound=171.5))
    )
    np.testing.assert_allclose(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "controller",
    [
        qc.MultipointControl(power_limit=0.1),
        qc.IndividualKernelControl,
        qc.LearnedKernelControl,
        qc.RemoteMicrophoneControl,
        qc.TotalKernelControl(kernel=Gaussian(), path_modelling=qc.OnlinePathModelling(duration=100)),
        using(OwnPlay),
        using(FxLMS, "prepare_broadband"),
    ],
)
def test_sound_controllers_pass_the_check(controller):
    assert qc.check_controller(controller) is None


class Uphill(Gradient):
    def change(self, references, errors):
        return -super().change(references, errors)


class Transposed(Gradient):
    def adapt(self, references, drives, errors):
        self.filter = self.change(references, errors).T


class Idle(OwnPlay):
    play = qc.AdaptiveFilter.play


class Unseeded(Gradient):
    def change(self, references, errors):
        return np.random.default_rng().uniform() * super().change(references, errors)


class Unset(Gradient):
    def __init__(self, knowledge):
        pass


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        (using(Uphill), "tonal runs: it diverges"),
        (using(Transposed), r"Transposed.filter has shape \(1, 3\)"),
        (using(Idle), "it played nothing"),
        (using(Unseeded), "two trials with one seed differ"),
        (using(Unset), r"call super\(\).__init__"),
        (using(lambda knowledge: None), "the result of Own.prepare is None"),
        (using(lambda knowledge: FxLMS(knowledge, leak=-0.5), "prepare_broadband"), "broadband runs: it diverges"),
        (type("Lost", (qc.MultipointControl,), {"__init__": lambda self: vars(self).update(shape=len)}), "settings: "),
        (qc.TotalKernelControl(kernel=type("Bad", (Same,), {"correlation": lambda *_: np.eye(2)})()), "gave shape"),
    ],
)
def test_the_check_says_what_is_wrong(controller, message):
    with pytest.raises(ValueError, match=message):
        qc.check_controller(controller)
