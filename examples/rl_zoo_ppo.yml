# For RL Baselines3 Zoo (pip install rl_zoo3):
#   python -m rl_zoo3.train --algo ppo --env StarRIS-FD-v0 --gym-packages starris_env --conf-file examples/rl_zoo_ppo.yml

StarRIS-FD-v0:
  policy: agents.ElementwisePolicy
  n_timesteps: 100000
  n_envs: 64
  n_steps: 8
  batch_size: 512
  n_epochs: 1
  gamma: 0.0
  learning_rate: lin_0.001
  policy_kwargs: dict(log_std_init=-4.0)

StarRIS-FD-Compact-v0:
  policy: MlpPolicy
  n_timesteps: 100000
  n_envs: 16
  n_steps: 64
  batch_size: 256
  gamma: 0.0
  learning_rate: lin_0.003
  policy_kwargs: dict(log_std_init=-1.0)
