"""The version, and a fingerprint that tells apart any two states of the code."""

from functools import cache

__version__ = "0.2.0"


@cache
def fingerprint() -> str:
    """A digest of the package's source. Work may be shared between processes only if theirs are the same.

    Line ends are left out of it, so that a checkout on Windows matches one on Linux.
    """
    import hashlib
    from pathlib import Path

    package = Path(__file__).parent
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        digest.update(name.encode() + (package / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]
