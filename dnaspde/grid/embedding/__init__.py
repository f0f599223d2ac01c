"""Fields at any points, by interpolation from a grid around them."""
