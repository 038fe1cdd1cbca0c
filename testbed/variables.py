"""The values of an indexed Var as a list."""


def place(var, values):
    """Give an indexed Var these values, in the order of its index."""
    for v, value in zip(var.values(), values, strict=True):
        v.set_value(float(value), skip_validation=True)


def levels(var):
    """The values of an indexed Var, in the order of its index."""
    return [v.value for v in var.values()]
