/* What the benchmark's two programs share: their input, their clock and the first line of their output. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { MAX_KEYS = 4096 };

/* One key on each line, up to an empty line or the end. */
static int read_keys(char **keys) {
    int count = 0;
    for (char line[2048]; count < MAX_KEYS && fgets(line, sizeof line, stdin) && line[0] != '\n';)
        keys[count++] = strndup(line, strcspn(line, "\n"));
    return count;
}

static double microseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec * 1e6 + (double)now.tv_nsec / 1e3;
}

static int by_size(const void *left, const void *right) {
    double difference = *(const double *)left - *(const double *)right;
    return (difference > 0) - (difference < 0);
}

/* `changed` counts the answers that differed from the first one for the same key. */
static void print_times(double *times, long count, long changed) {
    qsort(times, (size_t)count, sizeof *times, by_size);
    printf("{\"calls\":%ld,\"changed\":%ld,\"median\":%.3f,\"p99\":%.3f,\"max\":%.3f}\n", count, changed, times[count / 2],
           times[count * 99 / 100], times[count - 1]);
}
