"""Compare JSON documents place by place."""


def keys(value, path=""):
    """The nested keys of a document, whatever the length of its lists."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item, f"{path}[]")}
    if isinstance(value, dict):
        return {path}.union(*(keys(item, f"{path}/{key}") for key, item in value.items()))
    return {path}


def leaves(value, free, path=""):
    """Each value of a document, and the length of each list, by its place, without some keys."""
    if isinstance(value, list):
        found, items = {f"{path}/length": len(value)}, enumerate(value)
    elif isinstance(value, dict):
        found, items = {}, ((key, item) for key, item in value.items() if key not in free)
    else:
        return {path: value}
    for key, item in items:
        found.update(leaves(item, free, f"{path}/{key}"))
    return found
