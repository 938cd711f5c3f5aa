"""The learned predictor against symmetry, theory and the linear predictor."""

import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from support import DATA

import baselines
from baselines.core.seeds import episode_seeds
from baselines.imperfect.learned_prediction import predictor
from baselines.imperfect.learned_prediction.fitting import Examples
from baselines.imperfect.learned_prediction.network import PredictorNet
from baselines.imperfect.learned_prediction.predictor import LearnedPredictor
from starris_env import Config, StarRISVectorEnv, record_trace
from starris_env.core.planar import Planar
from starris_env.envs.registration import PRESETS

MOBILE = Config(**PRESETS["StarRIS-FD-Mobile-v0"])
SMALL_EFFORT = predictor.FitSize(width=16, layers=1, rows_shown=60_000, learning_rate=0.02, weight_decay=0.08)


@pytest.fixture
def quick_fits(monkeypatch):
    monkeypatch.setattr(predictor, "_ROWS", 8000)
    monkeypatch.setattr(predictor, "_EFFORT", SMALL_EFFORT)
    monkeypatch.setattr(predictor, "_for_built_in", predictor._for_built_in.__wrapped__)


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def errors_and_variances(predict, config, slots=40):
    """Both `(3,)`, as shares of each cascade's power, on validation seeds."""
    env = StarRISVectorEnv(slots, **config.to_dict())
    beliefs = [predict(observation) for observation in env.reset(seed=episode_seeds("validation", 0, 1)[0])[0]]
    true = np.stack(env.channels.arrays()[1:4], axis=1)
    missed = np.abs(np.array([belief.mean.arrays()[1:4] for belief in beliefs]) - true) ** 2
    power = np.mean(np.abs(true) ** 2, axis=(0, 2))
    return missed.mean(axis=(0, 2)) / power, np.mean([b.variances for b in beliefs], axis=(0, 2)) / power


def fitted_to(history, true):
    """The network for a history `(slots, 3, frames, M)`, whose first cascade also serves as the direct channel."""
    parts = history, history[:, 0, :, 0], np.tile(true, (1, 2, 1)), true[:, 0, :1]
    return predictor._fit([Examples(*map(predictor._planar, parts))], SMALL_EFFORT)


def predicted(net, history):
    mean, variance, _ = net.cascades(predictor._planar(history), torch.ones(3, 1), sees_level=True)
    return predictor._complex(mean), variance.numpy()


@pytest.mark.parametrize("rho", [0.9, 0.9j])  # the second turns steadily, as a moving user's line of sight does
def test_gaussian_cascades_get_the_wiener_filter(rho):
    rng, unpredictable = np.random.default_rng(0), 1 - abs(rho) ** 2
    history = gaussian(rng, 300, 3, 1, 64)
    true = rho * history[:, :, 0] + np.sqrt(unpredictable) * gaussian(rng, 300, 3, 64)
    net, direct_variance = fitted_to(history, true)
    mean, variance = predicted(net, history[:50])
    assert np.mean(np.abs(mean - rho * history[:50, :, 0]) ** 2) < 0.005
    assert variance.mean() == pytest.approx(unpredictable, rel=0.05)
    assert direct_variance == pytest.approx(unpredictable, rel=0.2)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_fit_neither_depends_on_the_state_of_torch_nor_changes_it(mode, quick_fits):
    config, threads = Config(num_elements=16, csi_delay=1), torch.get_num_threads()
    observation = StarRISVectorEnv(1, **config.to_dict()).reset(seed=0)[0][0]
    first = LearnedPredictor(config)(observation)
    random_state = torch.manual_seed(5).get_state()
    torch.set_num_threads(threads + 1)
    try:
        with mode():
            second = LearnedPredictor(config)(observation)
        assert torch.get_num_threads() == threads + 1
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(torch.get_rng_state(), random_state)
    np.testing.assert_array_equal(first.mean.arrays()[1:4], second.mean.arrays()[1:4])
    np.testing.assert_array_equal(first.variances, second.variances)


def test_turning_a_cascade_turns_its_prediction():
    rng, shipped = np.random.default_rng(0), LearnedPredictor(MOBILE)._fitted.net
    history, turns = gaussian(rng, 2, 3, 4, 64), np.exp(2j * np.pi * rng.random((2, 3, 64)))
    (mean, variance), (turned, same) = predicted(shipped, history), predicted(shipped, history * turns[:, :, None])
    np.testing.assert_allclose(turned, mean * turns, atol=1e-3)
    np.testing.assert_allclose(same, variance, rtol=1e-3)


@pytest.mark.parametrize("changes", [{}, {"num_elements": 100, "snr_range_db": (5, 25), "reconfiguration_cost": 0}])
def test_the_shipped_model_halves_the_linear_error_and_knows_it(changes, monkeypatch):
    monkeypatch.delattr(predictor, "training_pairs")
    config = dataclasses.replace(MOBILE, **changes)
    errors, variances = errors_and_variances(LearnedPredictor(config), config)
    np.testing.assert_allclose(variances, errors, rtol=0.15)
    shipped = LearnedPredictor(config)._fitted.net
    assert errors[1] < 0.5 * shipped.errors[1].item() ** 2


@pytest.mark.parametrize(
    "settings",
    [
        {"num_elements": 1, "csi_delay": 1},
        {"csi_nmse_db": -10},
        {"num_elements": 16, "csi_delay": 1, "csi_history": 20},
    ],
)
def test_other_configs_get_a_calibrated_fit(settings, quick_fits):
    config = Config(qos_kappa=0, **settings)
    errors, variances = errors_and_variances(LearnedPredictor(config), config, max(600 // config.num_elements, 20))
    np.testing.assert_allclose(variances, errors, rtol=0.3)
    assert errors.max() < 0.5


def test_exact_knowledge_is_passed_on(quick_fits):
    errors, variances = errors_and_variances(LearnedPredictor(Config()), Config(), 2)
    assert max(errors.max(), variances.max()) < 1e-8


def test_a_short_trace_falls_back_on_the_linear_predictor(quick_fits):
    config = Config(num_elements=8, csi_delay=1)
    short = LearnedPredictor(config, record_trace(episodes=4, slots=6, num_elements=8))
    assert short.trust == 0


def test_a_long_trace_earns_trust(quick_fits):
    config = Config(num_elements=16, csi_delay=1, csi_history=1)
    trace = record_trace(episodes=60, slots=14, num_elements=16, fading="jakes", doppler_hz=14)
    assert LearnedPredictor(config, trace).trust >= 0.5


def test_the_policy_has_no_memory_and_beats_its_own_linear_filters(monkeypatch):
    env, policy = gym.make("StarRIS-FD-Mobile-v0"), baselines.solver_policy("robust-learned", MOBILE)

    def mean_reward():
        starts = episode_seeds("validation", 0, 12)
        return np.mean([env.step(policy(env.reset(seed=seed)[0]))[1] for seed in starts])

    learned = mean_reward()
    assert mean_reward() == learned
    monkeypatch.setattr(PredictorNet, "corrections", lambda *_: (Planar(*torch.zeros(2, 1, 6, 1)), torch.ones(1)))
    assert learned > mean_reward() + 0.2


@pytest.mark.parametrize("release", ["release_0_2", "release_0_3"])
def test_a_policy_that_a_release_pickled_acts_as_it_did(release):
    stored = (DATA / release / "robust_learned.pickle").read_bytes()
    policy, observations, actions, means, variances, direct = pickle.loads(stored)
    for each in (policy, pickle.loads(pickle.dumps(policy))):
        beliefs = [each._predict(observation) for observation in observations]
        np.testing.assert_allclose([b.mean.arrays()[1:4] for b in beliefs], means, atol=1e-4 * abs(means).mean())
        np.testing.assert_allclose([b.variances for b in beliefs], variances, rtol=1e-4)
        np.testing.assert_allclose([(b.mean.direct, b.direct_variance) for b in beliefs], direct, rtol=1e-4)
    # The solver stops on a flat top, so rounding alone moves an entry by a few hundredths.
    assert np.linalg.norm([policy(seen) for seen in observations] - actions) < 0.1 * np.linalg.norm(actions)
