// Generates a stream's uniforms and normals on the CPU, one tile (a few SIMD vectors of paths) at a time.
//
// A *lane* is one path's place in the tile, and a *word* is one coordinate of a point, times 2^32.
#pragma once

#include <vector>

#include "moro.h"
#include "sequences.h"
#include "tile.h"

namespace pannier {

using DimensionWords = Vector<u32>;

template <> PANNIER_INLINE DimensionWords high_product(u32 factor, DimensionWords words) {
  using Pairs = Vector<u64>;  // each lane holds an even word and, above it, an odd one
  constexpr u64 low = 0xFFFFFFFF;
  const auto times = [&](Pairs pairs) {
#ifdef PANNIER_X86
    using Integers = Vector<long long>;
    return (Pairs)PANNIER_X86(mul_epu32)((Integers)pairs, (Integers)(Pairs{} + factor));
#else
    return (pairs & low) * factor;
#endif
  };
  return (DimensionWords)((times((Pairs)words) >> 32) | (times((Pairs)words >> 32) & ~low));
}

// The paths from `start` to `start + count`, in each of `scrambles` consecutive randomisations.
struct Block {
  u32 first_scramble, scrambles;
  u64 start, count;
};

// The points of one block. Tiles start at multiples of their width, so a Sobol word is the XOR of a word that depends
// only on the tile and one that depends only on the lane.
template <class Real> class TilePoints {
  static constexpr int width = tile_paths<Real>;
  using V = Vector<Real>;
  using Words = typename Lanes<V>::Words;

 public:
  TilePoints(const Stream& stream, const Block& block)
      : stream_(stream), block_(block),
        bits_(64 - __builtin_clzll(std::max<u64>(block.start + block.count, width) - 1)),
        generators_(Index(stream.sobol_dimensions) * (bits_ + 1)), tile_words_(stream.sobol_dimensions),
        lane_words_(Index(stream.sobol_dimensions) * width),
        directions_(Index(stream.sobol_dimensions / lane_count<u32> + 1) * bits_) {
    for (Index d = 0; d < Index(stream.sobol_dimensions); ++d)
      for (int j = 0; j < bits_; ++j)
        directions_[d / lane_count<u32> * bits_ + j][d % lane_count<u32>] = stream.directions[d * word_bits + j];
  }

  // Calls work(scramble, column, first_lane, lanes) for each tile. `column` is its first path's position in the block,
  // and `lanes` lanes from `first_lane` on are inside the block.
  template <class Work> void for_each(Work work) {
    const u64 end = block_.start + block_.count;
    for (u32 s = 0; s < block_.scrambles; ++s) {
      start_scramble(block_.first_scramble + s);
      for (u64 first = block_.start / width * width; first < end; first += width) {
        move_to(u32(first));
        const u64 from = std::max(first, block_.start), to = std::min(first + width, end);
        work(s, Index(s * block_.count + from - block_.start), int(from - first), int(to - from));
      }
    }
  }

  void uniforms(u32 dimension, double* out) const {
    if (is_halton(dimension) && !stream_.randomised && !stream_.mirrored)
      return halton_uniforms<width>(stream_, scramble_, dimension, first_, out);
    u32 row[width];
    words(dimension, row);
    for (int lane = 0; lane < width; ++lane) out[lane] = uniform_of(stream_, row[lane]);
  }

  // Fills one row of the tile for each dimension, in chunks of rows that stay in the cache.
  void normals(V* rows) const {
    constexpr u32 chunk = 32;
    for (u32 first = 0; first < stream_.dimensions; first += chunk) {
      const u32 count = std::min(chunk, stream_.dimensions - first);
      V* tails = rows + Index(first) * tile_vectors;
      for (u32 d = 0; d < count; ++d) {
        Words row[tile_vectors];
        words(first + d, reinterpret_cast<u32*>(row));
        PANNIER_UNROLL
        for (int j = 0; j < tile_vectors; ++j) tails[d * tile_vectors + j] = signed_tail_probability<V>(row[j]);
      }
      invert<chunk * tile_vectors>(tails, int(count) * tile_vectors);
    }
  }

 private:
  const Stream stream_;
  const Block block_;
  const int bits_;
  std::vector<u32> generators_, tile_words_, lane_words_;
  std::vector<DimensionWords> directions_;  // the first `bits_` of each dimension
  u32 scramble_ = 0, first_ = 0;

  bool is_halton(u32 dimension) const {
    return dimension >= stream_.sobol_dimensions && dimension < stream_.halton_dimensions;
  }

  // Builds this scramble's Sobol generators, and from them each lane's part of the word.
  void start_scramble(u32 scramble) {
    const u32 dimensions = stream_.sobol_dimensions;
    scramble_ = scramble;
    first_ = 0;
    for (u32 first = 0; first < dimensions; first += lane_count<u32>) {
      const u32 count = std::min<u32>(lane_count<u32>, dimensions - first);
      DimensionWords numbers = {}, table[word_bits + 1];
      for (u32 lane = 0; lane < lane_count<u32>; ++lane) numbers[lane] = first + lane;
      sobol_generator<DimensionWords>(stream_, scramble, numbers, &directions_[first / lane_count<u32> * bits_], bits_,
                                      {table, 1});
      for (int j = 0; j <= bits_; ++j)
        std::memcpy(&generators_[Index(j) * dimensions + first], &table[j], count * sizeof(u32));
      for (u32 d = 0; d < count; ++d) {
        tile_words_[first + d] = table[0][d];
        spread_over_lanes(table + 1, d, &lane_words_[Index(first + d) * width]);
      }
    }
  }

  // Writes, for each lane of a tile, the XOR of one dimension's `columns` for the set bits of the lane's number.
  static PANNIER_INLINE void spread_over_lanes(const DimensionWords* columns, u32 dimension, u32* out) {
    Words numbers = {};
    for (int lane = 0; lane < lane_count<Real>; ++lane) numbers[lane] = lane;
    PANNIER_UNROLL
    for (int vector = 0; vector < tile_vectors; ++vector, numbers += lane_count<Real>) {
      Words sum = {};
      PANNIER_UNROLL
      for (int j = 0; (1 << j) < width; ++j) sum ^= columns[j][dimension] & (0u - (numbers >> j & 1));
      std::memcpy(out + vector * lane_count<Real>, &sum, sizeof sum);
    }
  }

  // Updates the tile's part of each Sobol word, for the bits of the path's index that change.
  void move_to(u32 first) {
    const u32 dimensions = stream_.sobol_dimensions;
    for (u32 changed = first ^ first_; changed; changed &= changed - 1) {
      const u32* column = generators_.data() + Index(1 + __builtin_ctz(changed)) * dimensions;
      for (u32 d = 0; d < dimensions; ++d) tile_words_[d] ^= column[d];
    }
    first_ = first;
  }

  PANNIER_INLINE void words(u32 dimension, u32* __restrict out) const {
    if (dimension >= stream_.sobol_dimensions) return other_words(dimension, out);
    const u32 word = tile_words_[dimension], *lanes = &lane_words_[Index(dimension) * width];
    for (int lane = 0; lane < width; ++lane) out[lane] = word ^ lanes[lane];
  }

  __attribute__((noinline)) void other_words(u32 dimension, u32* __restrict out) const {
    if (is_halton(dimension)) {
      double row[width];
      halton_uniforms<width>(stream_, scramble_, dimension, first_, row);
      for (int lane = 0; lane < width; ++lane) out[lane] = halton_word(stream_, row[lane], first_ + lane);
    } else {
      for (int lane = 0; lane < width; ++lane) out[lane] = random_word(stream_, scramble_, dimension, first_ + lane);
    }
  }

  // Replaces signed tail probabilities with normals. Moro's tail formula costs two logarithms and one point in six
  // needs it, so those points are first gathered into full vectors.
  template <int most> static void invert(V* tails, int count) {
    V gathered[most + 1];
    Real* outer = reinterpret_cast<Real*>(gathered);
    int found = 0;
#ifdef __AVX512F__
    constexpr bool is_double = Format<Real>::is_double;
    unsigned short masks[most];
    for (int i = 0; i < count; ++i) {
      if constexpr (is_double) {
        masks[i] = _mm512_movepi64_mask((__m512i)is_in_tail(tails[i]));
        _mm512_storeu_pd(outer + found, _mm512_mask_compress_pd(tails[i], masks[i], tails[i]));
      } else {
        masks[i] = _mm512_movepi32_mask((__m512i)is_in_tail(tails[i]));
        _mm512_storeu_ps(outer + found, _mm512_mask_compress_ps(tails[i], masks[i], tails[i]));
      }
      found += __builtin_popcount(masks[i]);
    }
#else
    Real* values = reinterpret_cast<Real*>(tails);
    int places[most * lane_count<Real> + 1];
    for (int i = 0; i < count * lane_count<Real>; ++i) {
      outer[found] = values[i];
      places[found] = i;
      found += is_in_tail(values[i]);
    }
#endif
    std::fill_n(outer + found, lane_count<Real>, Real(0.01));  // any valid probability pads the last vector
    for (int i = 0; i * lane_count<Real> < found; ++i) gathered[i] = moro_tail(gathered[i]);
#ifdef __AVX512F__
    for (int i = 0; i < count; outer += __builtin_popcount(masks[i++])) {
      if constexpr (is_double)
        tails[i] = _mm512_mask_expand_pd(moro_central(tails[i]), masks[i], _mm512_loadu_pd(outer));
      else tails[i] = _mm512_mask_expand_ps(moro_central(tails[i]), masks[i], _mm512_loadu_ps(outer));
    }
#else
    for (int i = 0; i < count; ++i) tails[i] = moro_central(tails[i]);
    for (int i = 0; i < found; ++i) values[places[i]] = outer[i];
#endif
  }
};

}  // namespace pannier
