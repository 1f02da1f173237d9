"""Finds the ways to an event: the most likely draws that bring it about, searched for from many places."""
