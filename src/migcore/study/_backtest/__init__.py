"""From a folder and two years to league tables."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach(__name__, submod_attrs={"_backtest": ["Backtest"]})  # For old pickles.
