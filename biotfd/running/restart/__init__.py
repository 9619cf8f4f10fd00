"""Restart files. docs/output.md describes the formats."""
