"""How far a field on a mesh is from its model, and why."""
