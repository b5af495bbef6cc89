"""What a sweep compares: any transmitter and receiver, the linear scheme, and their names."""
