"""How radio channels come about: seeded draws, fading in time, arrays and walking users."""
