"""Where the demo's study is."""

from pathlib import Path


def demo_folder() -> Path:
    """The study of Great Britain in 1970 that comes with migcore, to run or to copy.

    Returns
    -------
    Path
        Its folder.

    Examples
    --------
    >>> from migcore.study import demo_folder
    >>> (demo_folder() / "scenario.toml").exists()
    True
    """
    package = Path(__file__).parents[1]
    installed = package / "data" / "great-britain-1970"  # A checkout has it beside src instead.
    return installed if installed.is_dir() else package.parents[1] / "data" / installed.name
