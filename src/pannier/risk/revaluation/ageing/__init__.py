"""Ages each holding to the horizon: its law there, and how a scenario's returns and vols change that law."""
