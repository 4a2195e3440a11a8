// The compiled backend's primitives. CMake builds this file once for each instruction set, as its own module.
// Sizes are not checked here: the only caller is `compiled.py`.
//
// `Backend` in kernels/backend.py says what each primitive returns. Arrays are (rows, paths), and are worked through a
// *tile* of a few dozen paths at a time. A *scramble* is one independent randomisation of the points, and `ints` and
// `reals` are the two flat arrays of a plan (kernels/plans.py).
#include <nanobind/stl/optional.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <numeric>

#include "arrays.h"
#include "points.h"
#include "product_rule.h"
#include "registry.h"
#include "smile_fit.h"
#include "stack_jobs.h"

namespace pannier {
namespace {

void uniforms(In<u32> packed, u32 first_scramble, u32 scrambles, u64 start, u64 count, Out<double> out) {
  const Stream stream(packed.data());
  TilePoints<double> points(stream, {first_scramble, scrambles, start, count});
  points.for_each([&](u32, Index column, int first_lane, int lanes) {
    for (u32 d = 0; d < stream.dimensions; ++d) {
      double row[tile_paths<double>];
      points.uniforms(d, row);
      std::copy_n(row + first_lane, lanes, out.data() + d * out.shape(1) + column);
    }
  });
}

void inverse_normals(In<double> uniforms, Out<double> out) {
  const Tile<double> tile(1);
  for_tiles<double>(uniforms.size(), [&](Index first, int count) {
    tile.load(uniforms.data() + first, 0, 1, count);
    for (int j = 0; j < tile_vectors; ++j) tile.row(0)[j] = inverse_normal(tile.row(0)[j]);
    tile.store(0, 1, out.data() + first, 0, count);
  });
}

template <class Real>
void normals(In<u32> packed, u32 first_scramble, u32 scrambles, u64 start, u64 count, Out<Real> out) {
  const Stream stream(packed.data());
  const Tile<Real> tile(stream.dimensions);
  TilePoints<Real> points(stream, {first_scramble, scrambles, start, count});
  points.for_each([&](u32, Index column, int first_lane, int lanes) {
    points.normals(tile.row(0));
    tile.store(0, stream.dimensions, out.data() + column, out.shape(1), lanes, first_lane);
  });
}

template <class Real> void mixture_normals(In<int> ints, In<Real> reals, Out<Real> coordinates, Out<Real> weights) {
  const Mixture<Real> plan(ints.data(), reals.data());
  const Index paths = weights.size(), rows = plan.selectors() + plan.dimensions;
  const Tile<Real> tile(rows + 1);
  for_tiles<Real>(paths, [&](Index first, int count) {
    tile.load(coordinates.data() + first, paths, rows, count);
    for (int j = 0; j < tile_vectors; ++j) tile.row(rows)[j] = apply_mixture(plan, tile.column(j));
    tile.store(0, rows, coordinates.data() + first, paths, count);
    tile.store(rows, 1, weights.data() + first, paths, count);
  });
}

template <class Real> void transform(In<int> ints, In<Real> reals, In<Real> inputs, Out<Real> out) {
  const LinearMap<Real> linear_map(ints.data(), reals.data());
  const Index paths = out.shape(1);
  const Tile<Real> tile(linear_map.rows);
  for_tiles<Real>(paths, [&](Index first, int count) {
    tile.load(inputs.data() + first, paths, linear_map.inputs, count);
    linear_map.apply(tile.column(0));
    tile.store(linear_map.rows - linear_map.outputs, linear_map.outputs, out.data() + first, paths, count);
  });
}

template <class Real> void terms(In<Real> levels, In<Real> log_moves, Out<Real> out) {
  const Index paths = out.shape(1);
  const Tile<Real> tile(1);
  for (Index k = 0; k < Index(levels.size()); ++k)
    for_tiles<Real>(paths, [&](Index first, int count) {
      tile.load(log_moves.data() + k * paths + first, 0, 1, count);
      exponentiate(levels.data() + k, 1, tile.row(0));
      tile.store(0, 1, out.data() + k * paths + first, 0, count);
    });
}

template <class Real>
void evaluate(const char* name, In<int> ints, In<Real> reals, int scratch, In<Real> inputs, Out<Real> out) {
  const TileKernel<Real> kernel = find_kernel<Real>(name);
  const auto wide_kernel = find_wide_kernel<Real>(name);
  const Index paths = out.shape(1), outputs = out.shape(0);
  const Tile<Real> tile(inputs.shape(0)), results(outputs + scratch);
  for_tiles<Real>(paths, [&](Index first, int count) {
    tile.load(inputs.data() + first, paths, inputs.shape(0), count);
    if (wide_kernel) wide_kernel(ints.data(), reals.data(), tile.whole(), results.whole());
    else
      for (int j = 0; j < tile_vectors; ++j) kernel(ints.data(), reals.data(), tile.column(j), results.column(j));
    results.store(0, outputs, out.data() + first, paths, count);
  });
}

// Takes each tile from its points to its weighted sums, so that nothing leaves the cache.
template <class Real>
void kernel_sums(In<u32> packed, In<int> mixture_ints, In<Real> mixture_reals, In<int> map_ints, In<Real> map_reals,
                 In<Real> levels, const char* name, In<int> ints, In<Real> reals, int scratch, u32 first_scramble,
                 u32 scrambles, u64 start, u64 count, Out<double> out) {
  using V = Vector<Real>;
  constexpr int lanes = lane_count<Real>;
  const Mixture<Real> mixture(mixture_ints.data(), mixture_reals.data());
  const LinearMap<Real> linear_map(map_ints.data(), map_reals.data());
  const TileKernel<Real> kernel = find_kernel<Real>(name);
  const Index rows = mixture.selectors() + linear_map.rows, first_term = rows - linear_map.outputs,
              outputs = out.shape(1);
  const Tile<Real> tile(rows), results(outputs + scratch);
  std::vector<double> lane_sums(outputs * lanes);
  TilePoints<Real> points(Stream(packed.data()), {first_scramble, scrambles, start, count});
  points.for_each([&](u32 scramble, Index column, int first_lane, int counted) {
    V weights[tile_vectors];
    points.normals(tile.row(0));
    for (int j = 0; j < tile_vectors; ++j) weights[j] = apply_mixture(mixture, tile.column(j));
    // Lanes outside the block get a weight of zero.
    for (int lane = 0; counted < tile_paths<Real> && lane < tile_paths<Real>; ++lane)
      if (lane < first_lane || lane >= first_lane + counted) weights[lane / lanes][lane % lanes] = 0;
    linear_map.apply(tile.column(0, mixture.selectors()));
    exponentiate(levels.data(), linear_map.outputs, tile.row(first_term));
    for (int j = 0; j < tile_vectors; ++j)
      if (first_lane < (j + 1) * lanes && j * lanes < first_lane + counted)
        kernel(ints.data(), reals.data(), tile.column(j, first_term), results.column(j));
      else
        for (Index k = 0; k < outputs; ++k) results.row(k)[j] = V{};
    for (Index k = 0; k < outputs; ++k) add_weighted<Real>(results.row(k), weights, &lane_sums[k * lanes]);
    // The sums are written out after the scramble's last tile.
    if (u64(column + counted) < (scramble + 1) * count) return;
    for (Index k = 0; k < outputs; ++k)
      out.data()[scramble * outputs + k] = std::accumulate(&lane_sums[k * lanes], &lane_sums[k * lanes] + lanes, 0.0);
    std::fill(lane_sums.begin(), lane_sums.end(), 0.0);
  });
}

// `table` is (4, smiles, points), and `out` is (smiles, 4).
void fit_smiles(In<double> settings, In<double> at_the_money, In<double> table, Out<double> out) {
  SmileFit fit(settings.data(), table.shape(2));
  for (size_t row = 0; row < table.shape(1); ++row) {
    const auto found = fit.run(at_the_money.data()[row], table.data() + row * table.shape(2), table.size() / 4);
    std::copy(found.begin(), found.end(), out.data() + 4 * row);
  }
}

// Each of `packed` has, for each factor, its nodes and then its weights.
auto product_rules(const List& forwards, const List& slopes, const Matrix& factors, const List& strikes, bool digital,
                   double side, const std::vector<std::vector<nb::bytes>>& packed) {
  std::vector<std::tuple<int, List, List, List>> sums;
  std::vector<Rule> rules;
  for (const auto& by_factor : packed) {
    rules.clear();
    for (const auto& bytes : by_factor) {
      const double* nodes = reinterpret_cast<const double*>(bytes.c_str());
      const int count = int(bytes.size() / sizeof(double) / 2);
      rules.push_back({nodes, nodes + count, count});
    }
    sums.push_back(product_rule(forwards, slopes, factors, strikes, digital, side, rules));
  }
  return sums;
}

// The instruction sets that this processor has, named as their modules are, best last.
nb::list instruction_sets() {
  nb::list names;
  names.append("baseline");
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) names.append("avx2");
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") &&
      __builtin_cpu_supports("avx512bw"))
    names.append("avx512");
#endif
  return names;
}

// An implicit conversion would copy an output and lose the result, so no argument takes one.
template <class... Arguments> void define(nb::module_ module, const char* name, void (*primitive)(Arguments...)) {
  module.def(name, primitive, (void(sizeof(Arguments)), nb::arg().noconvert())...,
             nb::call_guard<nb::gil_scoped_release>());
}

template <class... Arguments> void define(nb::module_ module, const char* name, RowJob* (*make_job)(Arguments...)) {
  module.def(name, make_job, (void(sizeof(Arguments)), nb::arg().noconvert())...);
}

void define_threads(nb::module_ module) {
  nb::set_leak_warnings(false);  // a daemon thread may still hold a job when Python exits
  nb::class_<RowJob>(module, "RowJob")
      .def_ro("cost", &RowJob::cost)
      .def("is_done", &RowJob::is_done)
      .def("finish", &RowJob::finish, nb::call_guard<nb::gil_scoped_release>());
  nb::class_<RowThreads>(module, "RowThreads")
      .def(nb::init<>())
      .def("start", &RowThreads::start)
      .def("close", &RowThreads::close, nb::call_guard<nb::gil_scoped_release>());
}

template <class Real> void define_precision(nb::module_ module) {
  define(module, "normals", &normals<Real>);
  define(module, "apply_mixture", &mixture_normals<Real>);
  define(module, "transform", &transform<Real>);
  define(module, "terms", &terms<Real>);
  define(module, "evaluate", &evaluate<Real>);
  define(module, "kernel_sums", &kernel_sums<Real>);
}

void define_module(nb::module_ module) {
  define_threads(module);
  module.attr("tile_paths") = tile_paths<double>;
  module.def("instruction_sets", &instruction_sets);
  module.def("quadrature_factors", &quadrature_factors);
  module.def("product_rules", &product_rules);
  define(module, "uniforms", &uniforms);
  define(module, "inverse_normals", &inverse_normals);
  define(module, "fit_smiles", &fit_smiles);
  define(module, "design_search", &search_design_points);
  define(module, "control_moments", &find_control_moments);
  define(module, "residual_factors", &find_residual_factors);
  define(module, "stacked_sums", &sum_stacked);
  define(module, "stacked_greek_sums", &sum_stacked_greeks);
  define_precision<double>(module.def_submodule("double"));
  define_precision<float>(module.def_submodule("single"));
}

}  // namespace
}  // namespace pannier

#define PANNIER_EXPANDED_MODULE(name) NB_MODULE(name, module)
PANNIER_EXPANDED_MODULE(PANNIER_MODULE) { pannier::define_module(module); }
