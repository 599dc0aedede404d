"""The command line: its arguments, its commands, and the reading of files."""
