"""A toy housing market and migcore take turns, a year at a time, in a made-up country of four towns."""

import numpy as np

import migcore

towns, ages = ["Capital", "Port", "Dale", "Coast"], np.arange(91)
sizes, building = np.array([900e3, 400e3, 150e3, 250e3]), np.array([0.002, 0.01, 0.004, 0.008])
hazard = 3e-5 * np.exp(0.095 * ages)
alive = np.exp(-hazard.cumsum())
km = migcore.zones.distances(x=[0, 90, 40, 160], y=[0, 20, 110, 70]) + np.diag([np.inf] * 4)
leave = migcore.schedules.evaluate(ages, migcore.schedules.FUNDAMENTAL)

stepper = migcore.Stepper(
    np.array([alive[:, None] * sizes / alive.sum() / 2] * 2),
    survival=np.exp(-hazard)[None, :, None],
    fertility=np.where((ages >= 20) & (ages < 40), 0.095, 0)[:, None],
    migration=migcore.Factored(leave[None, :, None], share=sizes / km**1.5),
    base_year=2000,
)
headship = np.clip((ages - 17) / 25, 0, 0.55)


def households() -> np.ndarray:
    return headship @ stepper.population.sum(axis=0)


dwellings, prices = households(), np.ones(len(towns))
while stepper.year < 2020:
    stepper.step()
    # People make the market: prices follow the shortage, and builders follow prices.
    prices *= (households() / dwellings) ** 0.8
    dwellings *= 1 + building * (prices - 0.8)
    # The market moves people: a dear town draws fewer and loses more.
    stepper.attractiveness[:] = prices**-1.0
    stepper.intensity[:] = prices**0.3

for town, people, price in zip(towns, stepper.population.sum(axis=(0, 1)), prices, strict=True):
    print(f"{town:8} {people:9,.0f} people, prices at {price:.2f}")
print(f"Dearest in {stepper.year}: {towns[prices.argmax()]}")
