"""Published closed-form approximations, one a file. `registry.METHODS` names them all."""
