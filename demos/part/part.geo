// A steel plate with four bolt holes, carrying a copper block with a cooling bore. Lengths are in metres.
// Mesh it with: gmsh -3 part.geo
SetFactory("OpenCASCADE");

Box(1) = {0, 0, 0, 0.2, 0.1, 0.02};
Cylinder(2) = {0.03, 0.025, 0, 0, 0, 0.02, 0.01};
Cylinder(3) = {0.03, 0.075, 0, 0, 0, 0.02, 0.01};
Cylinder(4) = {0.17, 0.025, 0, 0, 0, 0.02, 0.01};
Cylinder(5) = {0.17, 0.075, 0, 0, 0, 0.02, 0.01};
BooleanDifference(6) = {Volume{1}; Delete;}{Volume{2:5}; Delete;};

Box(7) = {0.06, 0.02, 0.02, 0.08, 0.06, 0.04};
Cylinder(8) = {0.1, 0.02, 0.04, 0, 0.06, 0, 0.01};
BooleanDifference(9) = {Volume{7}; Delete;}{Volume{8}; Delete;};

// Let the two materials share their interface, so that heat crosses it.
BooleanFragments{Volume{6, 9}; Delete;}{}

e = 1e-4;
top() = Surface In BoundingBox{0.06 - e, 0.02 - e, 0.06 - e, 0.14 + e, 0.08 + e, 0.06 + e};
ends() = Surface In BoundingBox{-e, -e, -e, e, 0.1 + e, 0.02 + e};
ends() += Surface In BoundingBox{0.2 - e, -e, -e, 0.2 + e, 0.1 + e, 0.02 + e};
holes() = Surface In BoundingBox{0.02 - e, 0.015 - e, -e, 0.04 + e, 0.085 + e, 0.02 + e};
holes() += Surface In BoundingBox{0.16 - e, 0.015 - e, -e, 0.18 + e, 0.085 + e, 0.02 + e};
holes() += Surface In BoundingBox{0.09 - e, 0.02 - e, 0.03 - e, 0.11 + e, 0.08 + e, 0.05 + e};
outer() = Abs(CombinedBoundary{Volume{:};});
outer() -= {top(), ends(), holes()};

Physical Volume("steel") = Volume In BoundingBox{-e, -e, -e, 0.2 + e, 0.1 + e, 0.02 + e};
Physical Volume("copper") = Volume In BoundingBox{0.06 - e, 0.02 - e, 0.02 - e, 0.14 + e, 0.08 + e, 0.06 + e};
Physical Surface("top") = top();
Physical Surface("ends") = ends();
Physical Surface("holes") = holes();
Physical Surface("outer") = outer();

Mesh.MeshSizeMax = 0.008;
Mesh.MeshSizeFromCurvature = 12;
Mesh.MshFileVersion = 4.1;
