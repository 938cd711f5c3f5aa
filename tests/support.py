"""Helpers that several test files share."""

import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np

import starris_env  # noqa: F401

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
STARRIS = [sys.executable, "-m", "starris_lab"]
EVERY_EFFECT = {
    "num_elements": 6,
    "qos_kappa": 0.01,
    "fading": "jakes",
    "rician_k_db": 3,
    "user_speeds_mps": (1, 2),
    "snr_range_db": (5, 25),
    "csi_delay": 2,
    "csi_nmse_db": -15,
    "csi_history": 2,
    "phase_bits": 2,
    "coupled_phases": True,
    "lossy_amplitude": True,
    "reconfiguration_cost": 0.5,
}
MULTI_USER_EFFECTS = {
    name: value for name, value in EVERY_EFFECT.items() if name not in ("qos_kappa", "snr_range_db")
} | {"downlink_sides": (0, 1, 1), "uplink_sides": (0, 1), "user_speeds_mps": 1.4, "min_rates": 0.1, "joint": True}


def make(**settings):
    return gym.make("StarRIS-FD-v0", **settings)


def rollout(env, seed, steps, action_seed=0):
    """Observations (one more than steps), rewards and infos under seeded random actions."""
    rng = np.random.default_rng(action_seed)
    observations, rewards, infos = [env.reset(seed=seed)[0]], [], []
    for _ in range(steps):
        observation, reward, _, _, info = env.step(rng.uniform(-1, 1, env.action_space.shape).astype(np.float32))
        observations.append(observation)
        rewards.append(reward)
        infos.append(info)
    return np.array(observations), np.array(rewards), infos


def same_channels(first, second, rtol=0):
    for a, b in zip(first.arrays(), second.arrays(), strict=True):
        assert a.shape == b.shape
        np.testing.assert_allclose(a, b, rtol=rtol, atol=0)


def assert_legal(coefficients, protocol):
    reflected, transmitted = abs(coefficients.reflect) ** 2, abs(coefficients.transmit) ** 2
    if protocol == "ts":
        np.testing.assert_allclose([reflected, transmitted], 1, atol=1e-9)
        assert np.all((coefficients.downlink_share >= 0) & (coefficients.downlink_share <= 1))
    else:
        np.testing.assert_allclose(reflected + transmitted, 1, atol=1e-9)
    if protocol == "ms":
        assert not (reflected * transmitted).any()


def python(code, **kwargs):
    """What a fresh interpreter prints."""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, encoding="utf-8", timeout=280, **kwargs)
    assert done.returncode == 0, done.stderr
    return done.stdout


def wait_until(condition, process, patience_s=240):
    deadline = time.monotonic() + patience_s
    while not condition():
        assert process.poll() is None, "the process ended first"
        assert time.monotonic() < deadline
        time.sleep(0.01)
