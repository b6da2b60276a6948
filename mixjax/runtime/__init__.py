"""Compiling, the cache of compiled programs, devices, progress and files."""
