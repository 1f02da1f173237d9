/* Euler-Maruyama steps of two noisy models and nothing else, written for the compiler to vectorise.
 *
 * `noisy_models grid` is a 64 x 64 plate with insulated edges, vectorised along its rows.
 * `noisy_models matrix` is dx = A x dt + dW in 20 variables, with one particle in each lane.
 * For each line on standard input it prints the seconds for one particle's step, and the mean square of the state.
 * Normals are Box-Muller's, from xoshiro256+ in lanes and the C library's vector log and sin.
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

enum { BATCH = 128, SIDE = 64, SIZE = 20, LANES = 32, STEPS = 100, GRIDS = 32, TILES = 256 };
static const double DT = 0.01, ROOT_DT = 0.1;
static uint64_t state[4][BATCH];

static void fill_normals(double *restrict out, int count) {
    for (; count > 0; count -= BATCH, out += BATCH) {
        double unit[BATCH];
        for (int k = 0; k < BATCH; k++) {
            uint64_t a = state[0][k], b = state[1][k], c = state[2][k] ^ a, d = state[3][k] ^ b;
            uint64_t bits = 0x3ff0000000000000ull | (a + state[3][k]) >> 12;
            memcpy(unit + k, &bits, sizeof bits);
            state[0][k] = a ^ d;
            state[1][k] = b ^ c;
            state[2][k] = c ^ b << 17;
            state[3][k] = d << 45 | d >> 19;
        }
        for (int k = 0; k < BATCH / 2; k++) {
            double length = sqrt(-2 * log(2 - unit[k])), turn = 2 * M_PI * unit[k + BATCH / 2];
            out[k] = length * sin(turn);
            out[k + BATCH / 2] = length * sin(turn + M_PI_2);
        }
    }
}

static double grid(void) {
    static double fields[2][SIDE + 2][SIDE + 8] __attribute__((aligned(64)));
    double noise[2][SIDE], squares = 0;
    memset(fields, 0, sizeof fields);
    for (int step = 0; step < STEPS; step++) {
        double(*restrict u)[SIDE + 8] = fields[step % 2], (*restrict next)[SIDE + 8] = fields[1 - step % 2];
        for (int k = 1; k <= SIDE; k++) {
            u[0][k] = u[1][k], u[SIDE + 1][k] = u[SIDE][k];
            u[k][0] = u[k][1], u[k][SIDE + 1] = u[k][SIDE];
        }
        for (int i = 1; i <= SIDE; i++) {
            if (i % 2) fill_normals(noise[0], 2 * SIDE);
            for (int j = 1; j <= SIDE; j++) {
                double drift = u[i - 1][j] + u[i + 1][j] + u[i][j - 1] + u[i][j + 1] - 5 * u[i][j];
                next[i][j] = u[i][j] + DT * drift + ROOT_DT * noise[1 - i % 2][j - 1];
            }
        }
    }
    for (int i = 1; i <= SIDE; i++)
        for (int j = 1; j <= SIDE; j++) squares += pow(fields[STEPS % 2][i][j], 2);
    return squares / (SIDE * SIDE);
}

static double matrix[SIZE][SIZE];

static double tile(void) {
    double fields[2][SIZE][LANES] __attribute__((aligned(64))) = {0}, noise[SIZE][LANES], squares = 0;
    for (int step = 0; step < STEPS; step++) {
        double(*restrict x)[LANES] = fields[step % 2], (*restrict next)[LANES] = fields[1 - step % 2];
        fill_normals(noise[0], SIZE * LANES);
        for (int i = 0; i < SIZE; i++)
            for (int k = 0; k < LANES; k++) {
                double drift = 0;
#pragma GCC unroll 20
                for (int j = 0; j < SIZE; j++) drift += matrix[i][j] * x[j][k];
                next[i][k] = x[i][k] + DT * drift + ROOT_DT * noise[i][k];
            }
    }
    for (int i = 0; i < SIZE; i++)
        for (int k = 0; k < LANES; k++) squares += pow(fields[STEPS % 2][i][k], 2);
    return squares / (SIZE * LANES);
}

int main(int count, char **arguments) {
    int is_grid = count > 1 && !strcmp(arguments[1], "grid"), repeats = is_grid ? GRIDS : TILES;
    uint64_t seed = 1;
    for (int k = 0; k < 4 * BATCH; k++) {
        seed = seed * 6364136223846793005ull + 1442695040888963407ull;
        state[k / BATCH][k % BATCH] = seed ^ seed >> 29;
    }
    for (int i = 0; i < SIZE; i++)
        for (int j = 0; j < SIZE; j++) matrix[i][j] = 0.2 * sin(i - j) - (i == j);
    for (char line[16]; fgets(line, sizeof line, stdin); fflush(stdout)) {
        struct timespec began, ended;
        double squares = 0;
        clock_gettime(CLOCK_MONOTONIC, &began);
        for (int k = 0; k < repeats; k++) squares += is_grid ? grid() : tile();
        clock_gettime(CLOCK_MONOTONIC, &ended);
        double seconds = ended.tv_sec - began.tv_sec + 1e-9 * (ended.tv_nsec - began.tv_nsec);
        printf("%g %g\n", seconds / repeats / STEPS / (is_grid ? 1 : LANES), squares / repeats);
    }
}
