"""Results as tables, files and pictures, and the command line of scripts."""
