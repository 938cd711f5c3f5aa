"""What every solver uses: the problem and solution types, threads, and the ranges of seeds."""
