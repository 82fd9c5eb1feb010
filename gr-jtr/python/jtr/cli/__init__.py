"""The `jtr` command."""
