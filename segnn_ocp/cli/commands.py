def overview() -> str:
    return ""
