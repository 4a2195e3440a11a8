"""The per-path arithmetic, as C++ headers shared by CUDA and the CPU, and the data that they read."""
