"""The one surface: its coefficients, the action that sets them, and real hardware."""
