"""The structure of the states, which decides the filters that apply."""
