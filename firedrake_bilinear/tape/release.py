"""The gate: Firedrake's internals are imported only for a release that is known."""

from __future__ import annotations

from importlib import metadata

#: The releases of Firedrake whose blocks this package can read.
KNOWN_FIREDRAKE = ("2026.10.",)


def firedrake_release() -> str:
    try:
        return metadata.version("firedrake")
    except metadata.PackageNotFoundError:
        return "of no known release"


def is_known_release() -> bool:
    return firedrake_release().startswith(KNOWN_FIREDRAKE)
