// An L with side 1.6 and arms 0.8 wide.
SetFactory("OpenCASCADE");
Point(1) = {0, 0, 0};
Point(2) = {1.6, 0, 0};
Point(3) = {1.6, 0.8, 0};
Point(4) = {0.8, 0.8, 0};
Point(5) = {0.8, 1.6, 0};
Point(6) = {0, 1.6, 0};
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Physical Surface("L") = {1};
Physical Curve("horizontal") = {1, 3, 5};
Physical Curve("vertical") = {2, 4, 6};
Mesh.MeshSizeMax = 0.025;
