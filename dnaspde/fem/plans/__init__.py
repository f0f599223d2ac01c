"""The methods that solve by finite elements."""
