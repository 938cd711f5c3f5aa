"""What wraps an env or a model's training env, so that scoring and saving show a policy what it was trained on."""
