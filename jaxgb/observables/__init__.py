"""A problem, a window and a method become a function of y."""
