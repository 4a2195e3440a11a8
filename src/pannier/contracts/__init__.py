"""What the user says of a trade: immutable, checked on construction, and with no pricing in it."""
