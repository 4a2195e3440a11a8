"""The parts of a job, from tables to the plain data that a job file would hold."""
