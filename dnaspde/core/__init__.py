"""What all samplers share: random numbers, linear operators, and the field built on them."""
