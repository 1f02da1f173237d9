/* Normals are Box-Muller's, from xoshiro256+ in lanes and the C library's vector log and sin. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

enum { BATCH = 128 };
static uint64_t state[4][BATCH];

static void seed_normals(void) {
    uint64_t seed = 1;
    for (int k = 0; k < 4 * BATCH; k++) {
        seed = seed * 6364136223846793005ull + 1442695040888963407ull;
        state[k / BATCH][k % BATCH] = seed ^ seed >> 29;
    }
}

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

static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}
