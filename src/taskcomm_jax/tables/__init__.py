"""Results laid out for a reader: what goes where, what it is called, and tables of it."""
