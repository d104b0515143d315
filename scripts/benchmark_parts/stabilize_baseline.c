/* The stabilised Henon iteration, period 20, vectorised and threaded: the speed limit.
 * Prints map evaluations per second. */
#include <omp.h>
#include <stdio.h>
#ifndef STEPS
#define STEPS 4000
#endif
enum { LANES = 32, TILES = 256, PERIOD = 20 };

int main(void) {
  double sum = 0, start = omp_get_wtime();
#pragma omp parallel for reduction(+ : sum)
  for (int tile = 0; tile < TILES; tile++) {
    double x[LANES], y[LANES], u[LANES], v[LANES];
    for (int i = 0; i < LANES; i++) x[i] = 0.01 * i + 1e-4 * tile, y[i] = 0.1;
    for (int step = 0; step < STEPS; step++) {
      for (int i = 0; i < LANES; i++) u[i] = x[i], v[i] = y[i];
#pragma GCC unroll 20
      for (int n = 0; n < PERIOD; n++)
#pragma omp simd
        for (int i = 0; i < LANES; i++) {
          double next = (1.4 + 0.3 * v[i]) - u[i] * u[i];
          v[i] = u[i], u[i] = next;
        }
      for (int i = 0; i < LANES; i++) x[i] += 1e-3 * (u[i] - x[i]), y[i] += 1e-3 * (v[i] - y[i]);
    }
    for (int i = 0; i < LANES; i++) sum += x[i];
  }
  printf("%g %g\n", (double)LANES * TILES * PERIOD * STEPS / (omp_get_wtime() - start), sum);
}
