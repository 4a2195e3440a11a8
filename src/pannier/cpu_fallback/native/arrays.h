// NumPy's arrays as the arguments of a primitive.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

namespace nb = nanobind;

namespace pannier {

template <class T> using In = const nb::ndarray<const T, nb::c_contig, nb::device::cpu>&;
template <class T> using Out = const nb::ndarray<T, nb::c_contig, nb::device::cpu>&;

}  // namespace pannier
