"""The `jkoop` command."""
