"""The fifth power of Britain's 1970-71 matrix beside that of 1966-71, from Rees's counts (1976, Fig. 17)."""

import numpy as np

from migcore.markov import intervals

# North, Midlands, South, and Wales with Scotland. Each row has its survivors, and then its population at the start.
ONE_YEAR = [
    [14418158, 42650, 93750, 27740, 14858305],
    [40370, 8190609, 73080, 15120, 8461865],
    [69620, 67740, 21838228, 42020, 22528551],
    [27450, 17610, 52630, 7858075, 7957315],
]
FIVE_YEARS = [
    [13049045, 135570, 275320, 85300, 14752874],
    [118430, 7263495, 218480, 45390, 8290708],
    [195830, 189590, 19649230, 114920, 22175932],
    [78340, 53160, 149940, 6971175, 7895805],
]
one, five = (counts[:, :-1] / counts[:, -1:] for counts in np.array([ONE_YEAR, FIVE_YEARS]))
fit = intervals.fit_mover_stayer(one, five)
gaps = {
    "Fifth power": intervals.gap(one, five),
    "The same, among survivors": fit.plain_gap,
    "Movers and stayers": fit.gap,
}
for name, gap in gaps.items():
    print(f"| {name} | {gap.largest:.4f} | {gap.migrant_ratio:.2f} |")
print("Stayers", fit.stayers.round(3), "and a mover's yearly chance of leaving", fit.mobility.round(3))
