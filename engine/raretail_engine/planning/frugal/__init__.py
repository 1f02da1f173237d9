"""`auto` with few trajectories: one small pilot, and one population under the rank weight."""
