"""The flight as a `Scenario`."""

from starris_env.flight.config import FlightConfig
from starris_env.flight.source import Flight
from starris_env.multi_user.scenario import MultiUserLink


class FlightLink(MultiUserLink):
    """The multi-user link's frames and rates, on channels that the action steers."""

    config: FlightConfig

    def own_model(self) -> Flight:
        return Flight(self.config)
