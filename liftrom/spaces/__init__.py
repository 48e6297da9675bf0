"""Where fields live: grids, radial grids and meshes, with their mass, stiffness and slopes."""
