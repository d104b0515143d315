"""The geometry round an orbit: Jacobians, Floquet vectors, manifolds and trajectories."""
