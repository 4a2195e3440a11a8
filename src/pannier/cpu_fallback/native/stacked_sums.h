// `Backend.stacked_sums` and `stacked_greek_sums` on the CPU: each option goes through the same normals, a tile of
// paths at a time.
#pragma once

#include <vector>

#include "row_threads.h"
#include "stacked_greeks.h"
#include "tile.h"

namespace pannier {

// `StackedOptions.tables`, with the width of its rows of terms and the length of its rows of reals.
struct StackedTables {
  const int* ints;
  const double *reals, *factors;
  int width, columns;
};

// `StackNormals` of stack_normals.py. Each of the `paths` belongs to one of the `runs`, which are summed apart.
struct SharedNormals {
  const double* tiles;
  const int* path_runs;
  Index paths, runs;
};

// Draws the terms of one option after another.
class StackedSampler {
 public:
  using V = Vector<double>;
  using Option = StackedOption<double>;

  StackedSampler(const StackedTables& tables, const SharedNormals& normals)
      : tables_(tables), normals_(normals), first_term_(tables.width - 1), tile_(first_term_ + tables.width),
        conditioning_(expanded_conditioning_size(tables.width)), proposal_(expanded_mixture_size(tables.width)),
        factor_(Index(tables.width) * first_term_) {}

  // Calls work(plan, terms, likelihood ratios, the paths' runs, how many) for each SIMD vector of the row's paths.
  template <class Work> void for_each(Index row, Work work) {
    const int width = tables_.width;
    const Option option(tables_.ints + row * Option::ints_size, tables_.reals + row * tables_.columns, width,
                        tables_.columns);
    const Mixture<double> mixture = option.expand_mixture(proposal_.data());
    const Conditioning<double> plan = option.expand(conditioning_.data());
    const int inputs = option.terms - 1, stage[7] = {option.terms, inputs, 0, first_term_, 1, 1, 0};
    for (int k = 0; k < option.terms; ++k)
      std::copy_n(tables_.factors + (row * width + k) * first_term_, inputs, &factor_[Index(k) * inputs]);
    for_tiles<double>(normals_.paths, [&](Index first, int lanes) {
      V weights[tile_vectors];
      std::memcpy(tile_.row(0), normals_.tiles + first * first_term_, inputs * tile_vectors * sizeof(V));
      for (int j = 0; j < tile_vectors; ++j) weights[j] = apply_mixture(mixture, tile_.column(j));
      apply_dense_stage(DenseStage(stage), factor_.data(), tile_.column(0));
      exponentiate(option.levels, option.terms, tile_.row(first_term_));
      for (int j = 0, done = 0; done < lanes; ++j, done += lane_count<double>)
        work(plan, tile_.column(j, first_term_), weights[j], normals_.path_runs + first + done,
             std::min(lanes - done, lane_count<double>));
    });
  }

 private:
  const StackedTables tables_;
  const SharedNormals normals_;
  const int first_term_;
  const Tile<double> tile_;
  std::vector<double> conditioning_, proposal_, factor_;
};

// Writes a row of sums, one for each run, for each of the options listed in `rows`.
inline void stacked_sums(const StackedTables& tables, const Index* rows, SharedRows& entries,
                         const SharedNormals& normals, double* sums) {
  using V = Vector<double>;
  StackedSampler sampler(tables, normals);
  std::vector<double> out(normals.runs);  // apart from the other threads' cache lines
  entries.for_each([&](Index entry) {
    std::fill(out.begin(), out.end(), 0.0);
    sampler.for_each(rows[entry], [&](const auto& plan, Rows<V> terms, V weights, const int* runs, int lanes) {
      const V weighted = weights * stacked_value(plan, terms);
      for (int lane = 0; lane < lanes; ++lane) out[runs[lane]] += weighted[lane];
    });
    std::copy(out.begin(), out.end(), sums + entry * normals.runs);
  });
}

// The same for the partials of `StackedGreeks`, whose tables are `ints` and `reals`. `out` is (rows, runs, outputs).
inline void stacked_greek_sums(const StackedTables& tables, const int* ints, const double* reals, StackedSizes sizes,
                               const Index* rows, SharedRows& entries, const SharedNormals& normals, double* out) {
  using V = Vector<double>;
  StackedSampler sampler(tables, normals);
  const int outputs = sizes.outputs();
  constexpr int size = lane_count<double>;
  const int vectors = (outputs + size - 1) / size;  // that hold one run's sums
  const Index rows_needed = 2 * sizes.width + outputs + sizes.scratch() + size + normals.runs * vectors;
  const Tile<double> storage(rows_needed / tile_vectors + 1);
  std::fill_n(storage.row(0), rows_needed, V{});
  V* const sums = storage.row(0);
  const Rows<V> left = {sums + normals.runs * vectors, 1}, right = left.from(sizes.width);
  const Rows<V> partials = right.from(sizes.width);
  entries.for_each([&](Index entry) {
    const StackedLinks<double> links(ints, reals, sizes, rows[entry]);
    std::fill_n(sums, normals.runs * vectors, V{});
    sampler.for_each(rows[entry], [&](const auto& plan, Rows<V> terms, V weights, const int* runs, int lanes) {
      stacked_partials(StackedGreeks<double>{plan, links}, terms, left, right, partials);
      for (int at = 0; at < vectors; ++at) {
        V by_path[size];
        PANNIER_UNROLL
        for (int k = 0; k < size; ++k) by_path[k] = weights * partials[at * size + k];
        transpose(by_path);
        PANNIER_UNROLL
        for (int lane = 0; lane < size; ++lane)
          if (lane < lanes) sums[runs[lane] * vectors + at] += by_path[lane];
      }
    });
    for (Index run = 0; run < normals.runs; ++run)
      std::memcpy(out + (entry * normals.runs + run) * outputs, sums + run * vectors, outputs * sizeof(double));
  });
}

}  // namespace pannier
