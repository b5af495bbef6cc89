"""The model of Section II: the link, the features' statistics and transmission."""
