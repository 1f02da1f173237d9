// Lorenz '96 in hand-vectorised C: RK4, one trajectory in each lane, and nothing else.
// For each line of input it integrates one batch, and prints the seconds per particle-step and the mean energy.
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#if defined(__AVX512F__)
enum { LANES = 8 };
#elif defined(__AVX__)
enum { LANES = 4 };
#else
enum { LANES = 2 };
#endif
enum { SITES = 32, STEPS = 640, TRAJECTORIES = 8000 };
static const double FORCING = 256, DT = 1.27 / STEPS;

typedef double vector __attribute__((vector_size(LANES * sizeof(double))));

// One stage: adds share * slope to the running sum, and leads the next stage's point from the step's start.
// Fully unrolled and inlined, so that the compiler can interleave the stages and keep them in registers.
static inline __attribute__((always_inline)) void stage(const vector *at, const vector *start, const vector *sum_in,
                                                        vector *sum_out, vector *next, double share, double lead) {
#pragma GCC unroll 32
  for (int site = SITES; site < 2 * SITES; site++) {
    const int here = site % SITES;
    vector slope = at[(site - 1) % SITES] * (at[(site + 1) % SITES] - at[(site - 2) % SITES]) + (FORCING - at[here]);
    if (next) next[here] = start[here] + lead * slope;
    sum_out[here] = sum_in[here] + share * slope;
  }
}

static double seconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

int main(void) {
  static vector tiles[TRAJECTORIES / LANES][SITES];
  for (char line[16]; fgets(line, sizeof line, stdin);) {
    double *numbers = (double *)tiles, energy = 0;
    for (int k = 0; k < TRAJECTORIES * SITES; k++) numbers[k] = 0.3464 * (drand48() - 0.5);
    double began = seconds();
    for (int tile = 0; tile < TRAJECTORIES / LANES; tile++) {
      vector x[SITES], sum[SITES], a[SITES], b[SITES];
      for (int site = 0; site < SITES; site++) x[site] = tiles[tile][site];
      for (int step = 0; step < STEPS; step++) {
        stage(x, x, x, sum, a, DT / 6, DT / 2);
        stage(a, x, sum, sum, b, DT / 3, DT / 2);
        stage(b, x, sum, sum, a, DT / 3, DT);
        stage(a, x, sum, x, NULL, DT / 6, 0);
      }
      for (int site = 0; site < SITES; site++) tiles[tile][site] = x[site];
    }
    double elapsed = seconds() - began;
    for (int k = 0; k < TRAJECTORIES * SITES; k++) energy += numbers[k] * numbers[k] / (2 * SITES * TRAJECTORIES);
    printf("%g %g\n", elapsed / TRAJECTORIES / STEPS, energy);
    fflush(stdout);
  }
}
