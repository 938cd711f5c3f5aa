"""What every other room uses: checks on users' values, and the compiling of kernels."""
