"""The solid: its laws, and its terms at small and at finite strain."""
