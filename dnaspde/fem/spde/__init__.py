"""The methods that solve the Matérn SPDE by finite elements."""
