// An angle bracket, 0.25 thick, with a bolt hole through each arm.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1.2, 0.8, 0.25};
Box(2) = {0, 0, 0, 0.25, 0.8, 1};
BooleanUnion(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Cylinder(4) = {0.8, 0.4, -0.1, 0, 0, 0.5, 0.15};
Cylinder(5) = {-0.1, 0.4, 0.65, 0.5, 0, 0, 0.15};
BooleanDifference(6) = {Volume{3}; Delete;}{Volume{4, 5}; Delete;};
Physical Volume("bracket") = {6};
Mesh.MeshSizeMax = 0.05;
