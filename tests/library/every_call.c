/* Calls every function, and the step in every form, on arrays of just the size that the header gives. */
#include <assert.h>
#include <stdlib.h>

#include "migcore.h"

enum { CLASSES = 2, AGES = 7, ZONES = 11, PAIRS = ZONES * ZONES, CELLS = CLASSES * AGES * ZONES };

static void *owned[100];
static int count;

/* It is not initialised, so Valgrind sees any use of it before it is filled. */
static void *blank(size_t numbers) { return owned[count++] = malloc(8 * numbers); }

static double *filled(size_t numbers, double value) {
    double *values = blank(numbers);
    for (size_t k = 0; k < numbers; k++)
        values[k] = value;
    return values;
}

int main(void) {
    double *flows = blank(PAIRS), *cost = blank(PAIRS), *chain = filled(CELLS * ZONES, 1.0 / ZONES);
    for (int k = 0; k < PAIRS; k++) {
        cost[k] = abs(k / ZONES - k % ZONES);
        flows[k] = cost[k] > 0 ? (100 + k % 7) / cost[k] : 0;
    }
    double *totals = filled(ZONES, 5), *out = blank(PAIRS), beta;
    assert(migcore_balance(ZONES, ZONES, flows, totals, totals, blank(ZONES), blank(ZONES), 1e-9, 99) == MIGCORE_DONE);
    assert(migcore_calibrate(ZONES, flows, cost, MIGCORE_POWER, 1e-9, 999, &beta, out) == MIGCORE_DONE);
    assert(beta > 0.9 && beta < 1.1 && out[1] > 0);
    assert(migcore_markov_step(ZONES, totals, chain, blank(ZONES)) == MIGCORE_DONE);
    assert(migcore_markov_power(ZONES, chain, 11, out) == MIGCORE_DONE && out[1] > 0);

    double *fertility = filled(CELLS, 0.1), *people = filled(CELLS, 100);
    int64_t *row_starts = blank(ZONES + 1), *columns = blank(ZONES);
    row_starts[ZONES] = ZONES;
    for (int z = 0; z < ZONES; z++) {
        fertility[z] = fertility[AGES * ZONES + z] = 0;
        row_starts[z] = z;
        columns[z] = (z + 1) % ZONES;
    }
    migcore_rates rates = {.classes = CLASSES, .ages = AGES, .zones = ZONES, .fates = 5, .streams = 2, .step_years = 1};
    rates.child_classes = filled(CLASSES * CLASSES, 0.25);
    rates.fertility = fertility;
    rates.dying = rates.emigrating = rates.leaving = rates.net_migrants = filled(CELLS, 0.1);
    rates.immigrants = filled(5 * CELLS, 0.1);
    rates.arrival_shares = rates.departure_shares = filled(2 * CELLS, 0.5);
    rates.row_starts = row_starts;
    rates.columns = columns;
    const double *matrices[] = {NULL, NULL, flows, totals, chain, filled(PAIRS, 1.0 / ZONES)};
    for (rates.form = MIGCORE_NO_MOVES; rates.form <= MIGCORE_ONE_MATRIX; rates.form++) {
        int64_t bytes;
        rates.matrix = matrices[rates.form];
        assert(migcore_step(&rates, people, people, NULL, NULL, 0) == MIGCORE_DONE);
        assert(migcore_step_bytes(&rates, &bytes) == MIGCORE_DONE);
        double *components = blank(MIGCORE_COMPONENTS * CLASSES * ZONES);
        assert(migcore_step(&rates, people, people, components, blank((size_t)bytes / 8), bytes) == MIGCORE_DONE);
        assert(people[0] > 0 && components[0] > 0);
    }
    while (count)
        free(owned[--count]);
    return EXIT_SUCCESS;
}
