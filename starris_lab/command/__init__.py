"""The `starris` command: its arguments, and the subcommands that belong to no other room."""
