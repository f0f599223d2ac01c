// A regular hexagon with side 0.8.
SetFactory("OpenCASCADE");
For k In {0:5}
  Point(k + 1) = {0.8 * Cos(k * Pi / 3), 0.8 * Sin(k * Pi / 3), 0};
EndFor
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Physical Surface("hexagon") = {1};
Mesh.MeshSizeMax = 0.025;
