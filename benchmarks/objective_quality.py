"""`multistart` against the best known values in `tests/data/objectives`, `hardware`, `systems` and `own_systems`.

Give it an npz file of Luo and Mao's draws (`ap_to_users` at 0 dB, `snr_db`, and the stored `sdma`, `noma` and `rsma`),
and it is held against their rates too. Those are under the GPL, and are not shipped.
"""

import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

import baselines
from starris_env import MultiUserChannels

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import own_systems
from problems import HARDWARE_KINDS, KINDS, SYSTEMS, hardware_reference, reference, slowest_user, system_reference

OWN = {
    "a smooth function": ("fair", lambda link: link.xp.exp(link.xp.mean(link.xp.log(link.rates + 1e-12), axis=-1))),
    "link.xp.min": ("max_min", slowest_user),
    "a minimum by sorting": ("max_min", lambda link: link.xp.sort(link.rates, axis=-1)[..., 0]),
}

for name, (kind, function) in ({kind: (kind, None) for kind in KINDS} | OWN).items():
    channels, settings, stored = reference(kind)
    found = baselines.solve(channels, "multistart", **settings | ({"objective": function} if function else {}))
    print(f"{name}: {found.objective.mean() / stored['best_value'].mean():.2%}", flush=True)

for kinds, load in ((HARDWARE_KINDS, hardware_reference), (SYSTEMS, system_reference)):
    for kind in kinds:
        channels, settings, stored = load(kind)
        for more in [{}, {"hardware": "rounded"}][: 1 + (load is hardware_reference)]:
            share = (
                baselines.solve(channels, "multistart", **settings | more).objective.mean()
                / stored["best_value"].mean()
            )
            print(f"{', '.join([kind, *more.values()])}: {share:.2%}", flush=True)

for kind in own_systems.SYSTEMS:
    envs, best_values = own_systems.stored_system(kind)
    found = baselines.solve(envs.channels, "multistart", config=envs.config)
    print(f"{kind}: {found.objective.mean() / best_values.mean():.2%}", flush=True)

for nmse_db in (-10, -20):
    for floor in (1, 0):
        env = gym.make(
            "StarRIS-FD-MultiUser-v0", num_elements=32, csi_nmse_db=nmse_db, min_rates=floor, max_episode_steps=1
        )
        report = baselines.evaluate({name: name for name in ("robust", "multistart")}, env, episodes=256, score=False)
        gain = report.difference("robust", "multistart").text(
            1, 100 / report.estimate("multistart", "reward").mean, "+"
        )
        print(f"robust over multistart at {nmse_db} dB, with floors of {floor}: {gain} %", flush=True)

for path in sys.argv[1:]:
    stored = dict(np.load(path))
    for index, snr_db in enumerate(stored["snr_db"]):
        direct = stored["ap_to_users"] * 10 ** (snr_db / 20)
        channels = MultiUserChannels(ap_to_surface=0 * direct[:, :1], ap_to_users=direct, downlink_sides=(0, 0))
        for access in ("sdma", "noma", "rsma"):
            found = baselines.solve(channels, "no-surface", joint=True, objective="max-min", access=access)
            print(f"{snr_db} dB, {access}: {found.objective.mean() / stored[access][index] - 1:+.3%}", flush=True)
