"""Whether a job can run, and which runs it needs next."""
