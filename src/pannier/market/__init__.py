"""What the user says of the market: immutable, checked on construction, and with no pricing in it."""
