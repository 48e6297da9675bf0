// A steel strip with a paddle at its middle, in metres. `gmsh -2 resonator.geo` makes resonator.msh.
length = 0.2; half = 0.001; paddle = 0.012; reach = 0.005; size = 0.002;
left = (length - paddle) / 2; right = (length + paddle) / 2;
x[] = {0, left, left, right, right, length};
y[] = {half, half, reach, reach, half, half};
For i In {0:5}
  Point(1 + i) = {x[i], -y[i], 0, size};
  Point(12 - i) = {x[i], y[i], 0, size};
EndFor
For i In {1:12}
  Line(i) = {i, i % 12 + 1};
EndFor
Curve Loop(1) = {1:12};
Plane Surface(1) = {1};
Physical Curve("anchors") = {6, 12};
Physical Curve("pad") = {9};
Physical Surface("steel") = {1};
