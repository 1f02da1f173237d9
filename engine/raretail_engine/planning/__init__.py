"""Which runs a job needs next."""
