"""Time stepping. Knows the forms a, b, c, d and nothing of materials."""
