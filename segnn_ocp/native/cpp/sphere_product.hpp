// The product of two functions on the sphere, from their harmonics to its harmonics.
//
// Python multiplies them on a grid, which suits a GPU. Here each term that is not zero is written
// out, with the mean of Y_i Y_j Y_k over the sphere as its coefficient (Gaunt's).
#pragma once

#include <array>
#include <cmath>
#include <initializer_list>

#include "harmonics.hpp"
#include "pack.hpp"

namespace segnn {

using OnSphere = std::array<Pack, kHarmonics>;

struct Term {
  int i;
  int j;
  int k;
};

struct QuantumNumbers {
  int l;
  int m;
  bool is_sine;
};

constexpr QuantumNumbers numbers_of(int harmonic) {
  int l = 0;
  while (first_harmonic(l + 1) <= harmonic) ++l;
  const int place = harmonic - first_harmonic(l);
  return {l, place == 2 * l ? 0 : place / 2 + 1, place % 2 == 1};
}

// Lists the terms with i <= j that the selection rules allow, if there is a place for them, and
// counts them.
constexpr int list_terms(Term* terms) {
  int count = 0;
  for (int j = 0; j < kHarmonics; ++j) {
    for (int i = 0; i <= j; ++i) {
      const QuantumNumbers a = numbers_of(i);
      const QuantumNumbers b = numbers_of(j);
      const bool is_sine = a.is_sine != b.is_sine;
      const int difference = a.m > b.m ? a.m - b.m : b.m - a.m;
      const int sum = a.m && b.m ? a.m + b.m : -1;  // unless it equals the difference
      for (int l = b.l - a.l; l <= a.l + b.l && l <= kOrder; l += 2) {
        for (const int m : {difference, sum}) {
          if (m < is_sine || m > l) continue;
          if (terms) terms[count] = {i, j, harmonic_index(l, m, is_sine)};
          ++count;
        }
      }
    }
  }
  return count;
}

constexpr int kTermCount = list_terms(nullptr);
constexpr std::array<Term, kTermCount> kTerms = [] {
  std::array<Term, kTermCount> terms{};
  list_terms(terms.data());
  return terms;
}();

class SphereProduct {
 public:
  // The means are exact on Fejer's rings, since there are more of them than the degree.
  explicit SphereProduct(const Harmonics& harmonics) {
    constexpr int steps = 3 * kOrder + 1;
    std::array<double, kTermCount> means{};
    for (int ring = 0; ring < steps; ++ring) {
      const double theta = kPi * (ring + 0.5) / steps;
      double weight = 1;
      for (int n = 1; n <= steps / 2; ++n) weight -= 2 * std::cos(2 * n * theta) / (4 * n * n - 1);
      for (int turn = 0; turn < steps; ++turn) {
        const double phi = 2 * kPi * turn / steps;
        double y[kHarmonics];
        harmonics.forward<double>(
            {std::sin(theta) * std::cos(phi), std::sin(theta) * std::sin(phi), std::cos(theta)}, y);
        for (int n = 0; n < kTermCount; ++n) {
          means[n] += weight / (steps * steps) * y[kTerms[n].i] * y[kTerms[n].j] * y[kTerms[n].k];
        }
      }
    }
    for (int n = 0; n < kTermCount; ++n) {
      coefficients_[n] = static_cast<float>(means[n] / (kOrder + 1));  // the network's scale
    }
  }

  // The coefficients are symmetric in i, j and k, so the gradient of `a` is that of the product
  // times `b`.
  [[gnu::noinline]] OnSphere operator()(const OnSphere& a, const OnSphere& b) const {
    OnSphere product{};
#pragma GCC unroll 4096
    for (int n = 0; n < kTermCount; ++n) {
      const auto [i, j, k] = kTerms[n];
      product[k] += coefficients_[n] * (i == j ? a[i] * b[i] : a[i] * b[j] + a[j] * b[i]);
    }
    return product;
  }

 private:
  std::array<float, kTermCount> coefficients_{};
};

}  // namespace segnn
