"""The CUDA backend, through CuPy. Importing it neither loads CuPy nor touches a device."""
