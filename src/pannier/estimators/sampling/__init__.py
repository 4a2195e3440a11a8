"""The variance reduction techniques that a method can list, as wrappers around any function of a block of points."""
