"""The saved fit. docs/saving.md describes its format."""
