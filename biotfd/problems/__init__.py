"""The problems that users state in their own forms."""
