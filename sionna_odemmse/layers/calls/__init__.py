"""How a call runs: its plan, the choice of a path, and the stages around a method."""
