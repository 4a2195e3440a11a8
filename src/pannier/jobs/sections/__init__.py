"""One light module for each command's own key in a job, found by its name. Each has a `spec` class, `Section`."""
