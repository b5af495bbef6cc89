"""The model of Section II: features, their statistics, the link and transmission."""
