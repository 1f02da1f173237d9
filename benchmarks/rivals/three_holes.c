// Adaptive multilevel splitting for the three-hole potential, as one would write it by hand: the lowest path and its
// ties are killed at each turn, and the score is the distance from the left well.
// For each line of input it makes RUNS runs. It prints the seconds that a 10% error would take at their scatter, and
// their mean.
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { PATHS = 500, RUNS = 200, MOST_RECORDS = 1024 };
static const double DT = 0.01, BETA = 4.1, RADIUS = 0.2;

typedef struct { double x, y, score; } State;
// Only the states at which the score rose to a new height can be branched from.
typedef struct { int count; State records[MOST_RECORDS]; } Path;

static Path paths[PATHS];
static double heights[PATHS];
static uint64_t seed = 1;

static double uniform(void) {  // SplitMix64.
    uint64_t z = seed += 0x9E3779B97F4A7C15;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9;
    z = (z ^ z >> 27) * 0x94D049BB133111EB;
    return ((z ^ z >> 31) >> 11) * 0x1p-53;
}

static void two_normals(double *a, double *b) {  // Marsaglia's polar method.
    double u, v, square;
    do {
        u = 2 * uniform() - 1;
        v = 2 * uniform() - 1;
        square = u * u + v * v;
    } while (square >= 1 || square == 0);
    double factor = sqrt(-2 * log(square) / square);
    *a = u * factor;
    *b = v * factor;
}

static double squared(double x) { return x * x; }

// Gives the height, which is infinite in the right well.
static double run_from(Path *path, State state) {
    double x = state.x, y = state.y, height = state.score, noise = sqrt(2 * DT / BETA);
    path->records[0] = state;
    path->count = 1;
    while (height < INFINITY) {
        double a = 6 * exp(-x * x - squared(y - 1. / 3)), b = -6 * exp(-x * x - squared(y - 5. / 3));
        double c = -10 * exp(-squared(x - 1) - y * y), d = -10 * exp(-squared(x + 1) - y * y);
        double drift_x = -0.8 * x * x * x + (a + b) * x + c * (x - 1) + d * (x + 1);
        double drift_y = -0.8 * squared(y - 1. / 3) * (y - 1. / 3) + a * (y - 1. / 3) + b * (y - 5. / 3) + (c + d) * y;
        double kick_x, kick_y;
        two_normals(&kick_x, &kick_y);
        x += drift_x * DT + noise * kick_x;
        y += drift_y * DT + noise * kick_y;
        double score = sqrt(squared(x + 1) + y * y);
        if (score < RADIUS) break;
        if (squared(x - 1) + y * y < RADIUS * RADIUS) score = INFINITY;
        if (score > height) {
            if (path->count == MOST_RECORDS) abort();
            path->records[path->count++] = (State){x, y, height = score};
        }
    }
    return height;
}

static double one_run(void) {
    for (int i = 0; i < PATHS; i++) heights[i] = run_from(&paths[i], (State){-0.75, 0, 0.25});
    double probability = 1;
    for (;;) {
        double level = INFINITY;
        for (int i = 0; i < PATHS; i++) level = heights[i] < level ? heights[i] : level;
        if (level == INFINITY) return probability;
        int killed[PATHS], parents[PATHS], count = 0;
        for (int i = 0; i < PATHS; i++)
            if (heights[i] == level) killed[count++] = i;
        if (count == PATHS) return 0;
        probability *= 1 - (double)count / PATHS;
        for (int k = 0; k < count; k++)
            do parents[k] = uniform() * PATHS;
            while (heights[parents[k]] == level);
        for (int k = 0; k < count; k++) {
            State *record = paths[parents[k]].records;
            while (record->score <= level) record++;
            heights[killed[k]] = run_from(&paths[killed[k]], *record);
        }
    }
}

int main(void) {
    while (getchar() != EOF) {
        clock_t began = clock();
        double sum = 0, squares = 0;
        for (int run = 0; run < RUNS; run++) {
            double estimate = one_run();
            sum += estimate;
            squares += estimate * estimate;
        }
        double seconds = (double)(clock() - began) / CLOCKS_PER_SEC / RUNS, mean = sum / RUNS;
        double relative_variance = (squares / RUNS / (mean * mean) - 1) * RUNS / (RUNS - 1);
        printf("%g %g\n", seconds * relative_variance / 0.01, mean);
        fflush(stdout);
    }
}
