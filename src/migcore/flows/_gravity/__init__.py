"""The gravity model behind `calibrate`: its inputs, its fit, and forecasts from it."""
