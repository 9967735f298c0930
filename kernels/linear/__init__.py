"""Linear Gaussian models: the Kalman filter, its gradient, and Hamiltonian moves on it. Start with `kalman.py`."""
