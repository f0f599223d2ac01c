"""Linear operators from independent normals to fields, and ways to compose them."""
