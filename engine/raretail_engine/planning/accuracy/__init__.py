"""Chooses the time step, and measures what the step and rounding do to the answer, whatever the method."""
