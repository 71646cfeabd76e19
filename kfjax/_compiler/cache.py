def read(name):
    return None


def write(name, code):
    pass
