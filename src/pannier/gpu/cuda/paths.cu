// From normals to terms. A thread takes one path, a column, so a warp reads and writes 32 neighbouring values.
#include "grid.h"
#include "paths.h"

namespace pannier::gpu {

PANNIER_KERNEL tilt_paths(const int* sizes, const Real* reals, Index paths, Real* coordinates, Real* weights) {
  const Index path = thread_number();
  if (path < paths) weights[path] = apply_tilt(Tilt<Real>(sizes, reals), Rows<Real>{coordinates + path, paths});
}

PANNIER_KERNEL recur_paths(const int* __restrict__ ints, const Real* __restrict__ reals, Index paths, Real* workspace) {
  const Index path = thread_number();
  if (path < paths) apply_recursion<1>(Recursion<Real>(ints, reals), Rows<Real>{workspace + path, paths});
}

// A thread for each value, and `row_blocks` blocks for each term.
PANNIER_KERNEL exponentiate(const Real* levels, const Real* log_moves, Index paths, Index row_blocks, Real* out) {
  const Index term = blockIdx.x / u32(row_blocks), path = thread_number() - term * row_blocks * block_threads;
  if (path < paths) out[term * paths + path] = term_value(levels[term], log_moves[term * paths + path]);
}

}  // namespace pannier::gpu
