"""Users' files and ours: traces, config files, and atomic, versioned storage."""
