// The CUDA kernels that draw points and normals, around sequences.h and moro.h. A row is one dimension of one scramble,
// numbered as the output lays them out.
//
// A *scramble* is one independent randomisation of the points, and a *word* is one coordinate, times 2^32.
#include "grid.h"
#include "moro.h"
#include "sequences.h"

namespace pannier::gpu {

constexpr int lane_bits = 5, warp_lanes = 1 << lane_bits;
constexpr int tile_paths = PANNIER_TILE_PATHS, tile_steps = tile_paths / warp_lanes;
static_assert(tile_steps <= 32, "a thread marks its steps in one word");

// Scrambles Sobol's generators, with a thread for each of the `rows` that are Sobol's. `generators` is (bits + 1,
// rows).
PANNIER_LARGE_KERNEL scramble_generators(const u32* packed, Index first_scramble, Index scrambles, Index rows,
                                         Index bits, u32* generators) {
  __shared__ u32 tables[(word_bits + 1) * block_threads];  // each entry is rewritten up to `bits` times
  const Index row = thread_number();
  if (row >= rows) return;
  const Rows<u32> table = {tables + threadIdx.x, block_threads};
  const Stream stream(packed);
  const u32 dimension = u32(row / scrambles), *directions = stream.directions + dimension * word_bits;
  sobol_generator<u32>(stream, u32(first_scramble + row % scrambles), dimension, directions, int(bits), table);
  for (int j = 0; j <= bits; ++j) generators[j * rows + row] = table[j];
}

// A warp takes an aligned tile of one row, 32 neighbouring paths at each step. A thread's paths then differ only in a
// few bits, so the rest of their Sobol word is found once.
struct TilePoints {
  const Stream stream;
  const Index start, count;
  Index row, first_path;
  u32 scramble, dimension, first_word = 0;
  Rows<u32> table;

  PANNIER_INLINE TilePoints(const u32* packed, u32* generators, Index first_scramble, Index scrambles, Index start,
                            Index count, Index tiles)
      : stream(packed), start(start), count(count) {
    const u32 warp = u32(thread_number() >> lane_bits);
    row = warp / u32(tiles);
    first_path = (start / tile_paths + warp % u32(tiles)) * tile_paths + threadIdx.x % warp_lanes;
    scramble = u32(first_scramble) + u32(row) % u32(scrambles);
    dimension = u32(row) / u32(scrambles);
    if (!is_sobol()) return;
    table = {generators + row, stream.sobol_dimensions * scrambles};
    first_word = table[0] ^ sobol_offset(table, u32(first_path));
  }

  PANNIER_INLINE bool exists() const { return dimension < stream.dimensions; }
  PANNIER_INLINE bool is_sobol() const { return dimension < stream.sobol_dimensions; }
  PANNIER_INLINE bool is_halton() const { return !is_sobol() && dimension < stream.halton_dimensions; }
  PANNIER_INLINE Index path(int step) const { return first_path + step * warp_lanes; }
  PANNIER_INLINE bool has(int step) const { return path(step) >= start && path(step) < start + count; }
  PANNIER_INLINE Index place(int step) const { return row * count + path(step) - start; }

  PANNIER_INLINE double halton(int step) const {
    double uniform;
    halton_uniforms<1>(stream, scramble, dimension, u32(path(step)), &uniform);
    return uniform;
  }

  PANNIER_INLINE u32 word(int step) const {
    if (is_sobol()) return first_word ^ sobol_offset(table.from(lane_bits), u32(step));
    if (is_halton()) return halton_word(stream, halton(step), u32(path(step)));
    return random_word(stream, scramble, dimension, u32(path(step)));
  }
};

PANNIER_KERNEL draw_uniforms(const u32* packed, u32* generators, Index first_scramble, Index scrambles, Index start,
                             Index count, Index tiles, double* out) {
  const TilePoints points(packed, generators, first_scramble, scrambles, start, count, tiles);
  if (!points.exists()) return;
  const bool is_exact = points.is_halton() && !points.stream.randomised && !points.stream.mirrored;
  for (int step = 0; step < tile_steps; ++step)
    if (points.has(step))
      out[points.place(step)] = is_exact ? points.halton(step) : uniform_of(points.stream, points.word(step));
}

// One point in six needs Moro's costly tail formula, so at almost every step some lane of the warp would. Each thread
// defers its tail points to the end, when the warp runs that formula only as often as its busiest lane needs.
PANNIER_KERNEL draw_normals(const u32* packed, u32* generators, Index first_scramble, Index scrambles, Index start,
                            Index count, Index tiles, Real* out) {
  const TilePoints points(packed, generators, first_scramble, scrambles, start, count, tiles);
  if (!points.exists()) return;
  u32 tail_steps = 0;
  for (int step = 0; step < tile_steps; ++step) {
    if (!points.has(step)) continue;
    const Real tail = signed_tail_probability<Real>(points.word(step));
    tail_steps |= u32(is_in_tail(tail)) << step;
    out[points.place(step)] = is_in_tail(tail) ? tail : moro_central(tail);
  }
  for (; tail_steps; tail_steps &= tail_steps - 1) {
    Real& value = out[points.place(__ffs(int(tail_steps)) - 1)];
    value = moro_tail(value);
  }
}

PANNIER_KERNEL invert_uniforms(const double* uniforms, Index size, double* out) {
  const Index place = thread_number();
  if (place < size) out[place] = inverse_normal(uniforms[place]);
}

}  // namespace pannier::gpu
