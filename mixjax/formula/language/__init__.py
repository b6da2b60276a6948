"""Formulas: parsed and interpreted, never run as Python, because a saved fit holds one."""
