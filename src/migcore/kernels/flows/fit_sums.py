"""The sums from which the measures of a forecast's fit are made, in two passes and with no array between."""

from migcore.kernels.options import Flags, Floats, kernel


@kernel
def sums_of_fit(actual: Floats, forecast: Floats, cells: Flags, sums: Floats) -> None:
    """Fill `sums` over the `cells` (row, column).

    They are: the count; the two totals; each one's squares about its mean, and their products; the squared and the
    absolute deviations; and the absolute deviations once each has been multiplied by the other's total.
    """
    count = actual_total = forecast_total = 0.0
    for i in range(cells.shape[0]):
        for j in range(cells.shape[1]):
            count += 1.0 if cells[i, j] else 0.0
            actual_total += actual[i, j] if cells[i, j] else 0.0
            forecast_total += forecast[i, j] if cells[i, j] else 0.0
    sums[:] = 0.0
    sums[0], sums[1], sums[2] = count, actual_total, forecast_total
    actual_mean, forecast_mean = actual_total / max(count, 1), forecast_total / max(count, 1)
    for i in range(cells.shape[0]):
        actual_squares = forecast_squares = products = squared = absolute = misplaced = 0.0
        for j in range(cells.shape[1]):
            if cells[i, j]:
                one, other = actual[i, j], forecast[i, j]
                actual_squares += (one - actual_mean) ** 2
                forecast_squares += (other - forecast_mean) ** 2
                products += (one - actual_mean) * (other - forecast_mean)
                squared += (other - one) ** 2
                absolute += abs(other - one)
                misplaced += abs((other - one) * actual_total + one * (actual_total - forecast_total))
        for k, part in enumerate((actual_squares, forecast_squares, products, squared, absolute, misplaced)):
            sums[3 + k] += part
