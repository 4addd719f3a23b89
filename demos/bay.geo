// A bay with an island. gmsh -2 -format msh22 bay.geo writes bay.msh.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1.2, 0.25};
Disk(2) = {1.35, 0.5, 0, 0.18};
Disk(3) = {0.55, 0.65, 0, 0.28};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2}; Delete;};
BooleanDifference(5) = {Surface{4}; Delete;}{Surface{3};};
Coherence;
Physical Surface("fishing grounds", 1) = {5};
Physical Surface("reserve", 2) = {3};
Physical Curve("polluted shore", 3) = Curve In BoundingBox{1.7, -0.1, -1, 2.1, 1.3, 1};
Mesh.MeshSizeMax = 0.08;
