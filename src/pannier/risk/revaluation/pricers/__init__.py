"""The ways to value an aged trade in many scenarios, and the prepared position that holds one."""
