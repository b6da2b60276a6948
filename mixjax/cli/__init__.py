"""The `mixjax` command."""
