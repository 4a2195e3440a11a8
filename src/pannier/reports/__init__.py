"""Self-contained HTML pages: the frame, its tables and plots, and a run's inputs."""
