// A steel plate with four bolt holes, carrying a copper block with a cooling bore.
// Mesh it with: gmsh -3 part.geo
SetFactory("OpenCASCADE");

Box(1) = {0, 0, 0, 2, 1, 0.2};
Cylinder(2) = {0.3, 0.25, 0, 0, 0, 0.2, 0.1};
Cylinder(3) = {0.3, 0.75, 0, 0, 0, 0.2, 0.1};
Cylinder(4) = {1.7, 0.25, 0, 0, 0, 0.2, 0.1};
Cylinder(5) = {1.7, 0.75, 0, 0, 0, 0.2, 0.1};
BooleanDifference(6) = {Volume{1}; Delete;}{Volume{2:5}; Delete;};

Box(7) = {0.6, 0.2, 0.2, 0.8, 0.6, 0.4};
Cylinder(8) = {1, 0.2, 0.4, 0, 0.6, 0, 0.1};
BooleanDifference(9) = {Volume{7}; Delete;}{Volume{8}; Delete;};

// Let the two materials share their interface, so that heat crosses it.
BooleanFragments{Volume{6, 9}; Delete;}{}

e = 1e-3;
heater() = Surface In BoundingBox{0.6 - e, 0.2 - e, 0.6 - e, 1.4 + e, 0.8 + e, 0.6 + e};
holes() = Surface In BoundingBox{0.2 - e, 0.15 - e, -e, 0.4 + e, 0.85 + e, 0.2 + e};
holes() += Surface In BoundingBox{1.6 - e, 0.15 - e, -e, 1.8 + e, 0.85 + e, 0.2 + e};
holes() += Surface In BoundingBox{0.9 - e, 0.2 - e, 0.3 - e, 1.1 + e, 0.8 + e, 0.5 + e};
outer() = Abs(CombinedBoundary{Volume{:};});
outer() -= {heater(), holes()};

Physical Volume("steel") = Volume In BoundingBox{-e, -e, -e, 2 + e, 1 + e, 0.2 + e};
Physical Volume("copper") = Volume In BoundingBox{0.6 - e, 0.2 - e, 0.2 - e, 1.4 + e, 0.8 + e, 0.6 + e};
Physical Surface("heater") = heater();
Physical Surface("holes") = holes();
Physical Surface("outer") = outer();

Mesh.MeshSizeMax = 0.08;
Mesh.MeshSizeFromCurvature = 12;
Mesh.MshFileVersion = 4.1;
