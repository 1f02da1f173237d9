// A stand-in for your own simulator: heat in a rod that is cold at both ends, and randomly heated at one.
// It knows nothing of raretail, and draws no random numbers of its own.
#include <stddef.h>

// Advances `count` rods of `cells` temperatures by one explicit step, in place.
void advance_rods(double *temperature, const double *heat, size_t count, size_t cells, double diffusion) {
  for (size_t rod = 0; rod < count; rod++, temperature += cells) {
    double left = 0;
    for (size_t cell = 0; cell < cells; cell++) {
      double here = temperature[cell], right = cell + 1 < cells ? temperature[cell + 1] : 0;
      temperature[cell] += diffusion * (left - 2 * here + right);
      left = here;
    }
    temperature[0] += heat[rod];
  }
}
