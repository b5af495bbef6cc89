"""The calls that a study is made of, and the results that they return."""
