"""Jobs: a market, trades and a method as plain data, and the commands that turn one into JSON."""
