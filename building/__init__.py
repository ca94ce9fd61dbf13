"""How a wheel gets its kernels already compiled. None of this is installed."""
