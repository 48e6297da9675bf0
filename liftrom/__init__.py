"""Energy-conserving reduced models of nonlinear wave equations."""
