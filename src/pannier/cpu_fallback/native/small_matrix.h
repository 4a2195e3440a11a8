// Dense algebra on one option's terms. Each row of a matrix is padded with zeros to whole SIMD vectors.
#pragma once

#include <algorithm>
#include <vector>

#include "simd.h"

namespace pannier {

class SmallMatrix {
 public:
  using V = Vector<double>;
  static constexpr int lanes = lane_count<double>;
  const int width, vectors;  // in a row

  SmallMatrix(int rows, int columns)
      : width(columns), vectors((columns + lanes - 1) / lanes), storage_(rows * vectors) {}

  V* operator[](int row) { return &storage_[row * vectors]; }
  double* values(int row) { return reinterpret_cast<double*>((*this)[row]); }
  double& at(int row, int column) { return values(row)[column]; }

  void load(int row, const double* source, int rows = 1) {
    for (int i = 0; i < rows; ++i) {
      (*this)[row + i][vectors - 1] = V{};  // the last option may have left NaN in the padding
      std::copy_n(source + i * width, width, values(row + i));
    }
  }
  void store(int row, double* target) { std::copy_n(values(row), width, target); }

  static double total(V sum) {
    double result = 0;
    for (int lane = 0; lane < lanes; ++lane) result += sum[lane];
    return result;
  }

  double dot(const V* a, const V* b) const {
    V sum{};
    for (int j = 0; j < vectors; ++j) sum += a[j] * b[j];
    return total(sum);
  }

  // a -= multiple b
  void subtract(V* a, double multiple, const V* b) const {
    for (int j = 0; j < vectors; ++j) a[j] -= multiple * b[j];
  }

  // Writes the sum of the first `count` rows, each times its weight, from the vector `first` on. The weights lie
  // `stride` apart, so they may be a column of a matrix.
  void combine(const double* weights, int count, V* out, int first = 0, int stride = 1) {
    int j = first;
    for (; j + 4 <= vectors; j += 4) combine_block<4>(weights, count, stride, j, out);
    if (vectors - j == 3) combine_block<3>(weights, count, stride, j, out);
    if (vectors - j == 2) combine_block<2>(weights, count, stride, j, out);
    if (vectors - j == 1) combine_block<1>(weights, count, stride, j, out);
  }

 private:
  // Several sums at once hide the latency of each.
  template <int block> PANNIER_INLINE void combine_block(const double* weights, int count, int stride, int j, V* out) {
    V sums[block] = {};
    for (int i = 0; i < count; ++i)
      for (int b = 0; b < block; ++b) sums[b] += weights[i * stride] * (*this)[i][j + b];
    std::copy_n(sums, block, out + j);
  }

  std::vector<V> storage_;
};

}  // namespace pannier
