"""Population accounts, in which everybody is counted once by where they began and once by where they ended."""

from migcore.accounts._accounts import Accounts, Quadrants, build
from migcore.accounts._change import Change, change, growth_groups, migration_classes
from migcore.accounts._growth import extrapolate

__all__ = ["Accounts", "Change", "Quadrants", "build", "change", "extrapolate", "growth_groups", "migration_classes"]
