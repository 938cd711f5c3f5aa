"""What all scenarios share: the `Scenario` interface, common settings, batches of slots and the reward."""
