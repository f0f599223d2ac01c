"""What every field is made of and can do, whatever its dofs and its methods."""
