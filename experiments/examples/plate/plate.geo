// An elliptic plate around a pipe, in triangles of degree 2. Each level cuts every cell in four.
//     gmsh plate.geo -setnumber level 1 -parse_and_exit
DefineConstant[level = 0];
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 0.3};
Ellipse(2) = {0.3, 0, 0, 1.25, 0.8};
Curve Loop(1) = {2};
Curve Loop(2) = {1};
Plane Surface(1) = {1, 2};
Physical Curve("pipe") = {1};
Physical Curve("rim") = {2};
Physical Surface("plate") = {1};
Mesh.MeshSizeMin = 0.55;
Mesh.MeshSizeMax = 0.55;
Mesh.MeshSizeExtendFromBoundary = 0;
Transfinite Curve{1} = 7;
Mesh 2;
For step In {1:level}
  RefineMesh;
EndFor
SetOrder 2;
Save Sprintf("level-%g.msh", level);
