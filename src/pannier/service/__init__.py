"""The HTTP service. Its own process only routes and stores: every job is read and run in a worker process."""
