"""Reading a table from a file or from memory, and checking its columns."""
