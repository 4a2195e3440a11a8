"""Jobs that arrive as files, such as a blotter and a curve. The server only routes them, and workers read them."""
