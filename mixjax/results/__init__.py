"""A fit, and everything that is asked of one."""
