"""From a spec as it was sent to one that can run."""
