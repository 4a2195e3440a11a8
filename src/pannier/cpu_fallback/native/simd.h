// Specialises `Lanes` for the widest SIMD vectors of the instruction set that this file is compiled for.
#pragma once

#ifdef __SSE2__
// GCC 12 warns about the values that its own AVX-512 intrinsics leave undefined on purpose.
#pragma GCC diagnostic push
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#pragma GCC diagnostic ignored "-Wuninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#endif

#include <utility>

#include "lanes.h"

namespace pannier {

#if defined(__AVX512F__)
constexpr int vector_bytes = 64, vector_registers = 32;
#define PANNIER_X86(name) _mm512_##name
#elif defined(__AVX2__)
constexpr int vector_bytes = 32, vector_registers = 16;
#define PANNIER_X86(name) _mm256_##name
#else
constexpr int vector_bytes = 16, vector_registers = 16;
#ifdef __SSE2__
#define PANNIER_X86(name) _mm_##name
#endif
#endif

template <class Element, int count> struct VectorType {
  typedef Element type __attribute__((vector_size(count * sizeof(Element))));
};
template <class Real> constexpr int lane_count = vector_bytes / sizeof(Real);
template <class Real> using Vector = typename VectorType<Real, lane_count<Real>>::type;

template <class Scalar> struct VectorLanes {
  using Real = Scalar;
  using V = Vector<Real>;
  using Bits = typename VectorType<typename Format<Real>::Bits, lane_count<Real>>::type;
  using Words = typename VectorType<u32, lane_count<Real>>::type;

  static PANNIER_INLINE bool any(MaskOf<V> mask) {
#if defined(__AVX512F__)
    return _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask);
#elif defined(PANNIER_X86)
    return PANNIER_X86(movemask_ps)((Vector<float>)mask);
#else
    bool set = false;
    for (int lane = 0; lane < lane_count<Real>; ++lane) set |= mask[lane] != 0;
    return set;
#endif
  }

  static PANNIER_INLINE V from_signed(Words words) {
#ifdef __AVX512F__
    if constexpr (Format<Real>::is_double) return _mm512_cvtepi32_pd((__m256i)words);
#elif defined(__AVX2__)
    if constexpr (Format<Real>::is_double) return _mm256_cvtepi32_pd((__m128i)words);
#endif
    return __builtin_convertvector((typename VectorType<int, lane_count<Real>>::type)words, V);
  }

  // top / bottom, for a divisor far from overflow and underflow. AVX-512 divides slowly, and refines a 14-bit
  // reciprocal in a third of the time.
  static PANNIER_INLINE V quotient(V top, V bottom) {
#ifdef __AVX512F__
    if constexpr (Format<Real>::is_double) {
      const V rough = _mm512_rcp14_pd(bottom), error = 1.0 - rough * bottom;
      const V better = top * (rough + rough * error);
      return better + better * (error * error);
    }
#endif
    return top / bottom;
  }

  static PANNIER_INLINE V square_root(V x) {
#ifdef PANNIER_X86
    if constexpr (Format<Real>::is_double) return PANNIER_X86(sqrt_pd)(x);
    else return PANNIER_X86(sqrt_ps)(x);
#else
    for (int lane = 0; lane < lane_count<Real>; ++lane) x[lane] = Lanes<Real>::square_root(x[lane]);
    return x;
#endif
  }
};

template <> struct Lanes<Vector<double>> : VectorLanes<double> {};
template <> struct Lanes<Vector<float>> : VectorLanes<float> {};

// The lanes of a and b in turn, from their lane `first` on. It compiles to one shuffle.
template <int first, class V, int... lane> PANNIER_INLINE V interleave(V a, V b, std::integer_sequence<int, lane...>) {
  return V{(lane % 2 ? b : a)[first + lane / 2]...};
}

// Transposes a square whose rows are vectors, by repeated perfect shuffles.
template <class V, int size> PANNIER_INLINE void transpose(V (&rows)[size]) {
  constexpr std::make_integer_sequence<int, size> lanes;
  PANNIER_UNROLL
  for (int done = 1; done < size; done *= 2) {
    V next[size];
    PANNIER_UNROLL
    for (int i = 0; i < size / 2; ++i) {
      next[2 * i] = interleave<0>(rows[i], rows[i + size / 2], lanes);
      next[2 * i + 1] = interleave<size / 2>(rows[i], rows[i + size / 2], lanes);
    }
    PANNIER_UNROLL
    for (int i = 0; i < size; ++i) rows[i] = next[i];
  }
}

}  // namespace pannier
