"""Whole trajectories. Random numbers have addresses, so a run is made again, and watched more closely."""
