"""Derivatives of the forms, and the blocks that put a problem's fields on the tape."""
