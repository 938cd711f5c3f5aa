"""The single link's twin, its three networks and their critics."""
