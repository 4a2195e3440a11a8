"""The `pannier` command."""
