"""Bring your own algorithm: plain policy gradient on the per-element view, with no SB3."""

import gymnasium as gym
import torch

import baselines
import starris_env

UPDATES, NOISE = 600, 0.05
torch.manual_seed(0)
env = gym.make_vec("StarRIS-FD-v0", 64, max_episode_steps=-1, fading="independent")
view = starris_env.ElementView(env.config)
inputs = view.observation_space.shape[0]
policy, baseline = torch.nn.Linear(inputs, 4), torch.nn.Linear(inputs, 1)  # all elements share both
torch.nn.init.zeros_(policy.weight), torch.nn.init.zeros_(policy.bias)
optimiser = torch.optim.Adam([*policy.parameters(), *baseline.parameters()], 0.02)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, UPDATES)

observations, _ = env.reset(seed=0)
for _ in range(UPDATES):
    seen = torch.from_numpy(view.inputs(observations))  # (links, M, inputs)
    choice = torch.distributions.Normal(policy(seen), NOISE)
    actions = choice.sample()
    observations, rewards, *_ = env.step(view.link_actions(observations, actions.numpy()))
    advantage = torch.from_numpy(rewards - rewards.mean()) - baseline(seen).mean(dim=(1, 2))
    loss = (advantage.square() - advantage.detach() * choice.log_prob(actions).sum(dim=(1, 2))).mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    schedule.step()

mine = view.as_policy(lambda seen: policy(torch.from_numpy(seen)).detach().numpy())
print(baselines.evaluate({"mine": mine, "co-phasing": "cophase"}, episodes=10, max_episode_steps=5, sca_slots=0))
