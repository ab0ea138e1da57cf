"""The two stages, and the rules that put them together to choose a row."""
