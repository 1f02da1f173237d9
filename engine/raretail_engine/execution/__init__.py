"""Carries out a job's plans in this process, without a service."""
