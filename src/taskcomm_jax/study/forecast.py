def forecast(*a: object) -> None:
    return None
