"""States that a run would reach in the end, found without waiting."""
