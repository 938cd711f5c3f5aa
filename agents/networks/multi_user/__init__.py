"""The twin, the network and the critics for several users and antennas."""
