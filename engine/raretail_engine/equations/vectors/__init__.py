"""Arithmetic and mathematical functions as vector code. Nothing here knows of models."""
