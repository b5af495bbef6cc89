"""What the receivers share."""
