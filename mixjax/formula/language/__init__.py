"""The formula language. Formulas are interpreted, never run as Python, because a saved fit may be untrusted."""
