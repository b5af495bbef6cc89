"""What the digital, over-the-air and neural schemes share."""
