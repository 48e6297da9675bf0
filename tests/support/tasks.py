def run_task(pool, function, *arguments, label):
    """One task on a worker."""
    return next(pool.map(lambda packed: function(*packed), [arguments], label))
