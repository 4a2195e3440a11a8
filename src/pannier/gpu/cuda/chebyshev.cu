// per_path/chebyshev_sums.h for short series, with their tables and scratch rows in shared memory.
#include "grid.h"
#include "per_path/chebyshev_sums.h"

namespace pannier::gpu {

PANNIER_LARGE_KERNEL short_chebyshev_sums(Index paths, const int* __restrict__ ints, const Real* __restrict__ reals,
                                          Real* __restrict__ inputs, Real* __restrict__ outputs) {
  __shared__ Real basis[PANNIER_HORIZON_ROWS * block_threads];
  __shared__ Real own_reals[PANNIER_HORIZON_REALS];
  __shared__ int own_ints[PANNIER_HORIZON_INTS];
  const Index path = thread_number();
  const int thread = int(threadIdx.x);
  const Rows<Real> column = {inputs + lesser(path, paths - 1), paths};  // spare threads must reach the barriers
  Real total = 0, reach = 0;
  for (int series = *ints++; series > 0; --series) {
    const int int_count = ints[0], real_count = ints[1];
    __syncthreads();
    for (int at = thread; at < int_count; at += block_threads) own_ints[at] = ints[2 + at];
    for (int at = thread; at < real_count; at += block_threads) own_reals[at] = reals[at];
    __syncthreads();
    total += chebyshev_series<Real>(own_ints, own_reals, column, {basis + thread, block_threads}, reach);
    ints += 2 + int_count, reals += real_count;
  }
  if (path < paths) outputs[path] = total, outputs[paths + path] = reach;
}

}  // namespace pannier::gpu
