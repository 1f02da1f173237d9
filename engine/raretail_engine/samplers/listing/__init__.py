"""Solves a model of counts on a list of its likeliest states, with bounds on what was left out."""
