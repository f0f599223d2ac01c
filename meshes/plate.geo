// A 2 x 1 plate with two holes.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {0.6, 0.5, 0, 0.15};
Disk(3) = {1.4, 0.5, 0, 0.15};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2, 3}; Delete;};
Physical Surface("plate") = {4};
Physical Curve("holes") = Curve In BoundingBox{0.1, 0.1, -1, 1.9, 0.9, 1};
Physical Curve("horizontal") = {Curve In BoundingBox{-1, -0.01, -1, 3, 0.01, 1},
                                Curve In BoundingBox{-1, 0.99, -1, 3, 1.01, 1}};
Mesh.MeshSizeMax = 0.025;
