/* Euler-Maruyama steps of two noisy models and nothing else, written for the compiler to vectorise.
 *
 * `noisy_models grid` is a 64 x 64 plate with insulated edges, vectorised along its rows.
 * `noisy_models matrix` is dx = A x dt + dW in 20 variables, with one particle in each lane.
 * For each line on standard input it prints the seconds for one particle's step, and the mean square of the state.
 */
#include "normals.h"

enum { SIDE = 64, SIZE = 20, LANES = 32, STEPS = 100, GRIDS = 32, TILES = 256 };
static const double DT = 0.01, ROOT_DT = 0.1;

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
    seed_normals();
    for (int i = 0; i < SIZE; i++)
        for (int j = 0; j < SIZE; j++) matrix[i][j] = 0.2 * sin(i - j) - (i == j);
    for (char line[16]; fgets(line, sizeof line, stdin); fflush(stdout)) {
        double began = seconds(), squares = 0;
        for (int k = 0; k < repeats; k++) squares += is_grid ? grid() : tile();
        printf("%g %g\n", (seconds() - began) / repeats / STEPS / (is_grid ? 1 : LANES), squares / repeats);
    }
}
