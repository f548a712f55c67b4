/* A host in C. It takes a study through all the steps that a stepper has written, and prints each one's totals.
 *
 *     migcore library lib
 *     cc host.c -Ilib -Llib -lmigcore -Wl,-rpath,"$PWD/lib" -o host
 *     ./host study.bin [people.bin]
 *
 * people.bin gets the population at the end, as doubles (class, age, zone).
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "migcore.h"

static void require(int is_so, const char *what) {
    if (!is_so) {
        fprintf(stderr, "host: could not %s\n", what);
        exit(EXIT_FAILURE);
    }
}

static void *load(const char *path, int64_t *size) {
    FILE *file = fopen(path, "rb");
    require(file && fseek(file, 0, SEEK_END) == 0, "open the file");
    *size = ftell(file);
    rewind(file);
    void *bytes = malloc((size_t)*size);
    require(bytes && fread(bytes, 1, (size_t)*size, file) == (size_t)*size, "read the file");
    fclose(file);
    return bytes;
}

static double sum(const double *values, size_t count) {
    double total = 0;
    for (size_t k = 0; k < count; k++)
        total += values[k];
    return total;
}

int main(int argc, char **argv) {
    require(argc >= 2, "start: give the file that Stepper.write_arrays wrote");
    int64_t size, steps, bytes;
    void *file = load(argv[1], &size);

    migcore_rates rates;
    const double *at_start;
    require(migcore_read_step(file, size, 0, &rates, &at_start, &steps) == MIGCORE_DONE, "find the rates");
    require(migcore_step_bytes(&rates, &bytes) == MIGCORE_DONE, "size the workspace");

    /* All the memory is the host's. */
    size_t places = (size_t)(rates.classes * rates.zones), cells = places * (size_t)rates.ages;
    double *people = (double *)malloc(cells * sizeof(double));
    double *components = (double *)malloc(MIGCORE_COMPONENTS * places * sizeof(double));
    void *workspace = malloc((size_t)bytes);
    require(people && components && workspace, "allocate");
    memcpy(people, at_start, cells * sizeof(double));

    for (int64_t step = 0; step < steps; step++) {
        require(migcore_read_step(file, size, step, &rates, NULL, NULL) == MIGCORE_DONE, "find the rates");
        /* A land-use model would point rates.pull, say, at an array of its own here. */
        require(migcore_step(&rates, people, people, components, workspace, bytes) == MIGCORE_DONE, "take a step");
        printf("step %d: %.2f people, %.2f births, %.2f moves\n", (int)step + 1, sum(people, cells),
               sum(components + MIGCORE_BIRTHS * places, places),
               sum(components + MIGCORE_INTERNAL_OUT * places, places));
    }

    if (argc >= 3) {
        FILE *out = fopen(argv[2], "wb");
        require(out && fwrite(people, sizeof(double), cells, out) == cells && fclose(out) == 0, "write the people");
    }
    free(workspace);
    free(components);
    free(people);
    free(file);
    return EXIT_SUCCESS;
}
