/* Euler-Maruyama steps of a double well, a driven pendulum or a ring of 64, with one particle in each lane.
 *
 * For each line on standard input it prints the seconds for one particle's step, and the mean of a final value.
 */
#include "normals.h"

enum { STEPS = 1000, SITES = 64 };
static const double DT = 0.01, KICK = 0.03;

static double mean(const double *values) {
    double sum = 0;
    for (int k = 0; k < BATCH; k++) sum += values[k];
    return sum / BATCH;
}

static double well(void) {
    double x[BATCH], noise[BATCH];
    for (int k = 0; k < BATCH; k++) x[k] = -1;
    for (int step = 0; step < STEPS; step++) {
        fill_normals(noise, BATCH);
        for (int k = 0; k < BATCH; k++) x[k] += DT * x[k] * (1 - x[k] * x[k]) + KICK * noise[k];
    }
    return mean(x);
}

static double pendulum(void) {
    double angle[BATCH] = {0}, speed[BATCH] = {0}, noise[BATCH];
    for (int step = 0; step < STEPS; step++) {
        double drive = 0.3 * cos(DT * step);
        fill_normals(noise, BATCH);
        for (int k = 0; k < BATCH; k++) {
            double change = DT * (drive - sin(angle[k]) - 0.2 * speed[k]) + KICK * noise[k];
            angle[k] += DT * speed[k];
            speed[k] += change;
        }
    }
    return mean(angle);
}

static double ring(void) {
    static double fields[2][SITES][BATCH] __attribute__((aligned(64)));
    double noise[BATCH];
    for (int k = 0; k < SITES * BATCH; k++) fields[0][k / BATCH][k % BATCH] = -1;
    for (int step = 0; step < STEPS; step++) {
        double(*restrict u)[BATCH] = fields[step % 2], (*restrict next)[BATCH] = fields[1 - step % 2];
        for (int i = 0; i < SITES; i++) {
            int before = (i + SITES - 1) % SITES, after = (i + 1) % SITES;
            fill_normals(noise, BATCH);
            for (int k = 0; k < BATCH; k++) {
                double own = u[i][k];
                next[i][k] = own + DT * (u[before][k] + u[after][k] - own * (1 + own * own)) + KICK * noise[k];
            }
        }
    }
    return mean(fields[STEPS % 2][0]);
}

int main(int count, char **arguments) {
    char first = count > 1 ? arguments[1][0] : 'w';
    double (*model)(void) = first == 'w' ? well : first == 'p' ? pendulum : ring;
    int repeats = model == ring ? 4 : 200;
    seed_normals();
    for (char line[16]; fgets(line, sizeof line, stdin); fflush(stdout)) {
        double began = seconds(), total = 0;
        for (int k = 0; k < repeats; k++) total += model();
        printf("%g %g\n", (seconds() - began) / repeats / STEPS / BATCH, total / repeats);
    }
}
