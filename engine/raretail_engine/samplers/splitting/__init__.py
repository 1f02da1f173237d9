"""Paths that end at times of their own, and adaptive multilevel splitting of them. `run.py` states the method."""
