"""Automatic tuning: pilots choose the settings, which are then frozen for fresh runs."""
