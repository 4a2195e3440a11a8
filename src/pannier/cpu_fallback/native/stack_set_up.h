// The set-up of a stack of options, one option at a time, so that its matrices stay in the cache. `SetUpBackend` in
// kernels/set_up.py says what each step returns, and has its constants.
#pragma once

#include <cmath>
#include <limits>

#include "elementary.h"
#include "small_matrix.h"

namespace pannier {

// `design_search`: alternates between turning the direction towards the sum's gradient, and moving the root along it.
class DesignSearch {
 public:
  using V = SmallMatrix::V;
  enum Row { direction, slopes, at_root, masses, forwards, row_count };
  SmallMatrix rows;
  double root = 0, step = 0, variance = 0, probability = 0;

  explicit DesignSearch(int width) : rows(row_count, width), covariance_(width, width) {}

  void run(const double* given, double strike, const double* covariance, int direction_steps, int root_steps,
           double farthest) {
    covariance_.load(0, covariance, rows.width);
    rows.load(forwards, given);
    rows.load(at_root, given);
    root = 0;
    for (int iteration = 0; iteration < direction_steps + root_steps; ++iteration) {
      if (iteration <= direction_steps) turn();
      step = newton_step(strike);
      root = std::clamp(root + step, -farthest, farthest);
      set_terms();
    }
    probability = tail(0);
    for (int k = 0; k < rows.width; ++k) rows.at(masses, k) = given[k] == 0 ? probability : tail(rows.at(slopes, k));
  }

 private:
  // The mass of a normal of this mean beyond the root, on the side away from zero. It is negative below the root.
  double tail(double mean) const {
    const double outward = root < 0 ? -1 : 1;
    return outward * std::erfc(outward * (mean - root) * -std::sqrt(0.5)) / 2;
  }

  // Takes the terms at the root as the direction a, and sets the slopes to C a / sqrt(a' C a).
  void turn() {
    std::copy_n(rows[at_root], rows.vectors, rows[direction]);
    V* const b = rows[slopes];
    covariance_.combine(rows.values(direction), rows.width, b);
    for (int j = 0; j < rows.vectors; ++j) b[j] = choose(rows[forwards][j] != 0.0, b[j], V{});
    variance = rows.dot(rows[direction], b);
    for (int j = 0; j < rows.vectors; ++j) b[j] *= 1 / std::sqrt(variance);
    set_terms();
  }

  void set_terms() {
    for (int j = 0; j < rows.vectors; ++j)
      rows[at_root][j] = rows[forwards][j] * exponential((root - rows[slopes][j] / 2.0) * rows[slopes][j]);
  }

  // Newton's step in z for ln long - ln short = 0. The strike counts on the side that makes it positive.
  double newton_step(double strike) {
    double totals[2], rates[2];  // of the long side and the short
    for (int side = 0; side < 2; ++side) {
      const double sign = 1 - 2 * side;
      V total{}, rate{};
      for (int j = 0; j < rows.vectors; ++j) {
        const V part = greater(sign * rows[at_root][j], V{});
        total += part, rate += part * rows[slopes][j];
      }
      totals[side] = SmallMatrix::total(total) + std::max(-sign * strike, 0.0);
      rates[side] = SmallMatrix::total(rate) / totals[side];
    }
    return std::log(totals[1] / totals[0]) / (rates[0] - rates[1]);
  }

  SmallMatrix covariance_;
};

// exp x - 1, by its Taylor series where the subtraction would lose digits.
template <class V> PANNIER_INLINE V exponential_less_one(V x) {
  const V series = x * polynomial(x, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
                                  1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800);
  const auto is_large = magnitude(x) > 0.35;
  return Lanes<V>::any(is_large) ? choose(is_large, exponential(x) - 1.0, series) : series;
}

// `control_moments`: the exact means of the polynomial control variates. `moments_` is the matrix M.
class ControlMoments {
 public:
  using V = SmallMatrix::V;
  static constexpr int count = 5;

  explicit ControlMoments(int width) : rows_(row_count, width), moments_(width, width) {}

  // Writes the means of u^2, u v, v^2, u^3 and u^2 v, `stride` apart.
  void run(const double* covariance, const double* b, const double* u, double* out, Index stride) {
    const int width = rows_.width, vectors = rows_.vectors;
    moments_.load(0, covariance, width);
    rows_.load(slopes, b);
    rows_.load(of_u, u);
    for (int i = 0; i < width; ++i)
      for (int j = 0; j < vectors; ++j) moments_[i][j] = exponential_less_one(moments_[i][j] - b[i] * rows_[slopes][j]);
    for (int j = 0; j < vectors; ++j) rows_[of_v][j] = rows_[of_u][j] * rows_[slopes][j];
    moments_.combine(u, width, rows_[with_u]);
    moments_.combine(rows_.values(of_v), width, rows_[with_v]);
    double means[count] = {};
    for (int i = 0; i < width; ++i) {
      if (u[i] == 0) continue;
      for (int j = 0; j < vectors; ++j) rows_[weighted][j] = moments_[i][j] * rows_[of_u][j];
      moments_.combine(rows_.values(weighted), width, rows_[product]);
      const double triple = rows_.dot(rows_[product], rows_[weighted]), v = rows_.at(of_v, i);
      const double mu = rows_.at(with_u, i), mv = rows_.at(with_v, i);
      const double parts[count] = {u[i] * mu, v * mu, v * mv, u[i] * (3 * mu * mu + triple),
                                   2 * u[i] * mu * mv + v * (mu * mu + triple)};
      for (int k = 0; k < count; ++k) means[k] += parts[k];
    }
    for (int k = 0; k < count; ++k) out[k * stride] = means[k];
  }

 private:
  enum Row { slopes, of_u, of_v, with_u, with_v, weighted, product, row_count };
  SmallMatrix rows_, moments_;
};

// `residual_factors`: a square root of the covariance that is left given z, with its principal components first. It
// works on transposes: `upper_` starts as L^T, and Householder's reflections turn it into (L Q)^T.
class ResidualFactors {
 public:
  using V = SmallMatrix::V;

  ResidualFactors(int width, const double* starts, int components, int steps, double ridge)
      : width_(width), components_(components), steps_(steps), ridge_(ridge), rows_(row_count, width),
        covariance_(width, width), upper_(width, width), starts_(components, width), basis_(components + 1, width) {
    starts_.load(0, starts, components);
  }

  void run(const double* covariance, const double* a, const double* b, const double* w, double* out, double* shares) {
    covariance_.load(0, covariance, width_);
    rows_.load(slopes, b);
    rows_.load(weights, w);
    if (!cholesky()) {
      std::fill_n(out, width_ * (width_ - 1), std::numeric_limits<double>::quiet_NaN());
      std::fill_n(shares, components_, out[0]);
      return;
    }
    basis_.load(0, a);
    iterate_subspace();
    for (int c = 0; c <= components_; ++c) {
      std::copy_n(basis_[c], rows_.vectors, rows_[scratch]);
      for (int i = 0; i < width_; ++i) basis_.at(c, i) = rows_.dot(upper_[i], rows_[scratch]);
    }
    for (int c = 0; c <= components_; ++c) reflect(c);
    double total = 0;
    for (int c = 1; c < width_; ++c) {
      for (int j = 0; j < rows_.vectors; ++j) rows_[scratch][j] = upper_[c][j] * upper_[c][j];
      const double variance = rows_.dot(rows_[scratch], rows_[weights]);
      total += variance;
      if (c <= components_) shares[c - 1] = variance;
      for (int i = 0; i < width_; ++i) out[i * (width_ - 1) + c - 1] = upper_.at(c, i);
    }
    for (int c = 0; c < components_; ++c) shares[c] /= total;
  }

 private:
  enum Row { slopes, weights, scratch, row_count };

  bool cholesky() {
    constexpr int lanes = SmallMatrix::lanes;
    for (int i = 0; i < width_; ++i) {
      V* const row = upper_[i];
      upper_.combine(&upper_.at(0, i), i, row, i / lanes, rows_.vectors * lanes);
      for (int j = i / lanes; j < rows_.vectors; ++j) row[j] = covariance_[i][j] - row[j];
      const double pivot = upper_.at(i, i) + (ridge_ * covariance_.at(i, i) + 1e-200);  // padding has no variance
      if (!(pivot > 0)) return false;
      const double root = std::sqrt(pivot);
      for (int j = i / lanes; j < rows_.vectors; ++j) row[j] *= 1 / root;
      std::fill_n(upper_.values(i), i, 0.0);
      upper_.at(i, i) = root;
    }
    return true;
  }

  // Leaves the leading components in the rows of `basis_` after the first. Gram-Schmidt keeps them apart.
  void iterate_subspace() {
    const int vectors = rows_.vectors;
    for (int c = 1; c <= components_; ++c)
      for (int j = 0; j < vectors; ++j) basis_[c][j] = rows_[weights][j] * starts_[c - 1][j];
    for (int step = 0; step < steps_; ++step) {
      for (int c = 1; c <= components_; ++c) {
        for (int other = 1; other < c; ++other)
          rows_.subtract(basis_[c], rows_.dot(basis_[c], basis_[other]), basis_[other]);
        const double norm = std::sqrt(rows_.dot(basis_[c], basis_[c]));
        for (int j = 0; j < vectors && norm > 0; ++j) basis_[c][j] *= 1 / norm;
      }
      for (int c = 1; c <= components_; ++c) {
        covariance_.combine(basis_.values(c), width_, rows_[scratch]);
        rows_.subtract(rows_[scratch], rows_.dot(rows_[slopes], basis_[c]), rows_[slopes]);
        for (int j = 0; j < vectors; ++j) basis_[c][j] = rows_[weights][j] * rows_[scratch][j];
      }
    }
  }

  // The reflection that clears vector c after its entry c, with LAPACK's signs, so that NumPy finds the same Q.
  void reflect(int c) {
    const double head = basis_.at(c, c);
    std::fill_n(basis_.values(c), c + 1, 0.0);
    V* const normal = basis_[c];
    const double tail = rows_.dot(normal, normal);
    if (tail == 0) return;
    const double lead = basis_.at(c, c) = head + std::copysign(std::sqrt(head * head + tail), head);
    const double scale = 2 / (lead * lead + tail);
    for (int later = c + 1; later <= components_; ++later)
      rows_.subtract(basis_[later], scale * rows_.dot(normal, basis_[later]), normal);
    upper_.combine(basis_.values(c), width_, rows_[scratch]);
    for (int i = c; i < width_; ++i) rows_.subtract(upper_[i], scale * basis_.at(c, i), rows_[scratch]);
  }

  const int width_, components_, steps_;
  const double ridge_;
  SmallMatrix rows_, covariance_, upper_, starts_, basis_;
};

}  // namespace pannier
