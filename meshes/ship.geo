// The rectangle [0.25, 2] x [0, 1], plus a disc at the bow, minus one at the stern.
SetFactory("OpenCASCADE");
Rectangle(1) = {0.25, 0, 0, 1.75, 1};
Disk(2) = {2, 0.5, 0, 0.5};
Disk(3) = {0, 0.5, 0, 0.5};
BooleanUnion(4) = {Surface{1}; Delete;}{Surface{2}; Delete;};
BooleanDifference(5) = {Surface{4}; Delete;}{Surface{3}; Delete;};
Physical Surface("ship") = {5};
Physical Curve("horizontal") = {Curve In BoundingBox{0, -0.01, -1, 3, 0.01, 1},
                                Curve In BoundingBox{0, 0.99, -1, 3, 1.01, 1}};
Mesh.MeshSizeMax = 0.025;
