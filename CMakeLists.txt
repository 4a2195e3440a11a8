# The compiled CPU backend. Where it cannot be built the install goes on without it, and Pannier uses NumPy.
cmake_minimum_required(VERSION 3.18...3.30)
project(pannier LANGUAGES NONE)

# Off for users, so that a newer compiler's new warning cannot fail an install.
option(PANNIER_WERROR "Compile with -Wall -Wextra -Wshadow, and fail on any warning" OFF)

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(WARNING "No C++ compiler: Pannier is installed without its compiled CPU backend.")
  return()
endif()
enable_language(CXX)
find_package(Python 3.11 COMPONENTS Interpreter Development.Module)
if(MSVC OR NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR NOT Python_Development.Module_FOUND)
  message(WARNING "Pannier's compiled CPU backend needs GCC or Clang and Python's headers: installing without it.")
  return()
endif()
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

set(native src/pannier/cpu_fallback/native)
set(sources ${native}/module.cpp)
file(GLOB headers CONFIGURE_DEPENDS src/pannier/kernels/per_path/*.h)
foreach(header ${headers})
  get_filename_component(kernel ${header} NAME_WE)
  configure_file(${native}/per_path.cpp.in ${kernel}.cpp @ONLY)
  list(APPEND sources ${CMAKE_CURRENT_BINARY_DIR}/${kernel}.cpp)
endforeach()

# GCC would otherwise undo the interleaving of a wide value's vectors (native/wide.h), and run their chains in turn.
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  set_source_files_properties(${CMAKE_CURRENT_BINARY_DIR}/horizon_values.cpp PROPERTIES COMPILE_OPTIONS -fno-tree-ter)
endif()

# One module for each instruction set: Python loads the best one that the processor has.
function(add_kernels instruction_set)
  set(module _${instruction_set})
  # Each has a domain of its own, since they all define the same classes.
  nanobind_add_module(${module} NOMINSIZE NB_DOMAIN pannier${module} ${sources})
  target_include_directories(${module} PRIVATE src/pannier/kernels ${native})
  target_link_libraries(${module} PRIVATE Threads::Threads)
  target_compile_definitions(${module} PRIVATE PANNIER_MODULE=${module})
  target_compile_options(${module} PRIVATE -O3 -ffp-contract=fast -fno-math-errno -fno-strict-aliasing ${ARGN})
  if(PANNIER_WERROR)
    target_include_directories(${module} SYSTEM PRIVATE ${NB_DIR}/include)  # nanobind's warnings are not ours to mend
    target_compile_options(${module} PRIVATE -Wall -Wextra -Wshadow -Werror)
  endif()
  install(TARGETS ${module} LIBRARY DESTINATION pannier/cpu_fallback)
endfunction()

add_kernels(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -mprefer-vector-width=512)
endif()
