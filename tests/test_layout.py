"""The tree stays small enough to read from ``ls``."""

from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_folder_has_more_than_ten_files():
    for top in (ROOT / "firedrake_bilinear", ROOT / "scripts"):
        for folder in (top, *(path.parent for path in top.rglob("__init__.py"))):
            assert sum(path.is_file() for path in folder.iterdir()) <= 10, folder
