"""The scenario of several users and an access point with several antennas."""
