"""Loads that are measured or scheduled."""
