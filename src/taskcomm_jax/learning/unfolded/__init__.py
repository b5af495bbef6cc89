"""The `unfolded` precoder: a few steps with learned parameters, trained through the link."""
