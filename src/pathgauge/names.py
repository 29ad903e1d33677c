"""Domain names in any script, by IDNA 2008 (RFC 5891) with the mapping of UTS 46.

Python's own codec is IDNA 2003, which turns straße.test into another domain, strasse.test.
"""


def to_ascii(name: str) -> str:
    """Raises ValueError for a name that IDNA forbids. Labels such as `_sip` pass as they are."""
    if name.isascii():
        return name
    import idna

    labels = idna.uts46_remap(name, std3_rules=False).split(".")
    return ".".join(each if each.isascii() else idna.alabel(each).decode() for each in labels)
