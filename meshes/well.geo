// A square kilometre around a well of radius 0.1. The cells grow from 0.02 at the well to 28.
SetFactory("OpenCASCADE");
side = 1000;
Rectangle(1) = {0, 0, 0, side, side};
Disk(2) = {side / 2, side / 2, 0, 0.1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};

// The size follows from the distance to the well alone.
Mesh.MeshSizeFromPoints = 0;
Mesh.MeshSizeExtendFromBoundary = 0;
Field[1] = MathEval;
Field[1].F = Sprintf("0.02 + 0.04 * Sqrt((x - %g)^2 + (y - %g)^2)", side / 2, side / 2);
Background Field = 1;
