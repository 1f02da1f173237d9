"""Outside simulators: programs that carry a state on from one folder to the next."""
