"""Decides which runs a job needs. `loop.py` is the whole of it; strategies and guards are its parts."""
