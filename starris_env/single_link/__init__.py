"""The paper's scenario: one antenna, one downlink user and one uplink user."""
