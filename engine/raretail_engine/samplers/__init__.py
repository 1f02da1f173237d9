"""The ways to make a run: selection, splitting, importance sampling, and the search for routes."""
