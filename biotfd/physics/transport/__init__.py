"""Solutes and heat: parts that add fields and terms to a poroelastic system."""
