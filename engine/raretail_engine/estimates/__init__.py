"""Tails, errors, paths and return times: pure functions of stored runs."""
