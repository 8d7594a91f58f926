// A Pack holds one number for each atom of a block, in one of the processor's vector registers.
// All later code is written as if for one atom, and so computes a whole block at once.
#pragma once

#include <array>
#include <bitset>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <vector>

namespace segnn {

#if defined(__AVX512F__)
constexpr int kLanes = 16;
#elif defined(__AVX__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

constexpr int kMostElements = 118;
constexpr double kPi = 3.14159265358979323846;

// The vector types of GCC and Clang. Arithmetic and `?:` act on each lane.
using Pack = float __attribute__((vector_size(4 * kLanes)));
using IntPack = std::int32_t __attribute__((vector_size(4 * kLanes)));
using Packs = std::vector<Pack>;
using Vector3 = std::array<Pack, 3>;

inline Pack filled(float value) { return value - Pack{}; }
inline Pack at_least(Pack x, float lowest) { return x < lowest ? filled(lowest) : x; }
inline Pack at_most(Pack x, float highest) { return x > highest ? filled(highest) : x; }

inline Pack dot(const Vector3& a, const Vector3& b) {
  return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

inline Pack square_root(Pack x) {
  Pack root;
  for (int lane = 0; lane < kLanes; ++lane) root[lane] = std::sqrt(x[lane]);
  return root;
}

// e^x = 2^n e^rest, with a short series for the rest. The limits keep all later products clear of
// subnormal numbers, which are slow.
inline Pack exponential(Pack x) {
  x = at_most(at_least(x, -30.0f), 30.0f);
  const IntPack exponent = __builtin_convertvector(x * 1.44269504f + 127.5f, IntPack);  // n + 127
  const Pack n = __builtin_convertvector(exponent - 127, Pack);
  const Pack rest = x - n * 0.693359375f + n * 2.12194440e-4f;  // ln 2, in two parts
  Pack series = filled(1.0f / 5040);
  for (float term : {1.0f / 720, 1.0f / 120, 1.0f / 24, 1.0f / 6, 0.5f, 1.0f, 1.0f}) {
    series = series * rest + term;
  }
  const IntPack bits = exponent << 23;
  Pack power_of_two;
  std::memcpy(&power_of_two, &bits, sizeof(Pack));
  return series * power_of_two;
}

inline Pack sigmoid(Pack x) { return 1.0f / (1.0f + exponential(-x)); }

// Of silu(x) = x sigmoid(x), given that sigmoid.
inline Pack silu_slope(Pack x, Pack sigmoid) { return sigmoid * (1.0f + x * (1.0f - sigmoid)); }

struct Angle {
  Pack sine;
  Pack cosine;
};

// For angles from 0 to pi, by the series for the half angle.
inline Angle angle_of(Pack radians) {
  const Pack half = 0.5f * radians;
  const Pack square = half * half;
  Pack sine = filled(1);
  Pack cosine = filled(1);
  for (int n = 12; n > 0; n -= 2) {
    sine = 1.0f - square * sine * (1.0f / (n * (n + 1)));
    cosine = 1.0f - square * cosine * (1.0f / (n * (n - 1)));
  }
  sine *= half;
  return {2.0f * sine * cosine, (cosine - sine) * (cosine + sine)};
}

inline Angle sum_of(const Angle& a, const Angle& b) {
  return {a.sine * b.cosine + a.cosine * b.sine, a.cosine * b.cosine - a.sine * b.sine};
}

// Calls visit(element, mask of its lanes) for each element that occurs.
template <class Visit>
void for_each_element(IntPack elements, Visit visit) {
  std::bitset<kMostElements> visited;
  for (int lane = 0; lane < kLanes; ++lane) {
    const int element = elements[lane];
    if (visited[element]) continue;
    visited[element] = true;
    visit(element, elements == element);
  }
}

}  // namespace segnn
