"""A results folder: its files, their migrations, resuming and merging."""
