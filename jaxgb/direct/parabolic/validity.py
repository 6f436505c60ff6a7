def warn_of_limits(*a):
    pass
