"""The saved fit. docs/developing/formats.md describes its format."""
