// Real spherical harmonics, each with a mean square of 1, up to the density's order.
//
// Within an order l they are cos(phi), sin(phi), cos(2 phi), sin(2 phi) and so on, and last m = 0.
// So l = 1 is x, y, z as in e3nn. The others differ from e3nn's, which no weight depends on.
#pragma once

#include <array>
#include <cmath>

#include "pack.hpp"

namespace segnn {

// The one size that is fixed when compiling, so that all loops over harmonics can be written out.
constexpr int kOrder = SEGNN_DENSITY_ORDER;
constexpr int kHarmonics = (kOrder + 1) * (kOrder + 1);

constexpr int first_harmonic(int l) { return l * l; }

constexpr int harmonic_index(int l, int m, bool is_sine) {
  return first_harmonic(l) + (m == 0 ? 2 * l : 2 * (m - 1) + is_sine);
}

// A harmonic is a polynomial in z, times the real or the imaginary part of (x + i y)^m.
template <class Number>
struct HarmonicFactors {
  Number cosines[kOrder + 1];
  Number sines[kOrder + 1];
  Number legendre[kOrder + 1][kOrder + 2];  // [l][m], the m-th derivative of Legendre's P_l

  explicit HarmonicFactors(const std::array<Number, 3>& direction) {
    const auto& [x, y, z] = direction;
    cosines[0] = Number{} + 1;
    sines[0] = Number{};
    legendre[0][0] = Number{} + 1;
    legendre[0][1] = Number{};
#pragma GCC unroll 8
    for (int l = 1; l <= kOrder; ++l) {
      cosines[l] = x * cosines[l - 1] - y * sines[l - 1];
      sines[l] = x * sines[l - 1] + y * cosines[l - 1];
      const float odd = 2 * l - 1;
#pragma GCC unroll 8
      for (int m = 0; m < l; ++m) {
        const Number earlier = l > 1 ? legendre[l - 2][m] : Number{};
        legendre[l][m] =
            (odd * z * legendre[l - 1][m] - (l + m - 1.0f) * earlier) * (1.0f / (l - m));
      }
      legendre[l][l] = odd * legendre[l - 1][l - 1];
      legendre[l][l + 1] = Number{};
    }
  }
};

class Harmonics {
 public:
  Harmonics() {
    for (int l = 0; l <= kOrder; ++l) {
      for (int m = 0; m <= l; ++m) {
        const double factorials = std::tgamma(l - m + 1) / std::tgamma(l + m + 1);
        norms_[l][m] = static_cast<float>(std::sqrt((m ? 2 : 1) * (2 * l + 1) * factorials));
      }
    }
  }

  template <class Number>
  void forward(const std::array<Number, 3>& direction, Number* out) const {
    const HarmonicFactors<Number> factors(direction);
#pragma GCC unroll 8
    for (int l = 0; l <= kOrder; ++l) {
#pragma GCC unroll 8
      for (int m = 0; m <= l; ++m) {
        const Number polar = norms_[l][m] * factors.legendre[l][m];
        out[harmonic_index(l, m, false)] = polar * factors.cosines[m];
        if (m > 0) out[harmonic_index(l, m, true)] = polar * factors.sines[m];
      }
    }
  }

  Vector3 backward(const Vector3& direction, const Pack* d_out) const {
    const HarmonicFactors<Pack> factors(direction);
    Vector3 d_direction{};
#pragma GCC unroll 8
    for (int l = 1; l <= kOrder; ++l) {
#pragma GCC unroll 8
      for (int m = 0; m <= l; ++m) {
        const Pack d_cosine = norms_[l][m] * d_out[harmonic_index(l, m, false)];
        const Pack d_sine = m > 0 ? norms_[l][m] * d_out[harmonic_index(l, m, true)] : Pack{};
        const Pack d_polar = d_cosine * factors.cosines[m] + d_sine * factors.sines[m];
        d_direction[2] += d_polar * factors.legendre[l][m + 1];
        if (m == 0) continue;
        const Pack polar = static_cast<float>(m) * factors.legendre[l][m];
        d_direction[0] +=
            polar * (d_cosine * factors.cosines[m - 1] + d_sine * factors.sines[m - 1]);
        d_direction[1] +=
            polar * (d_sine * factors.cosines[m - 1] - d_cosine * factors.sines[m - 1]);
      }
    }
    return d_direction;
  }

 private:
  float norms_[kOrder + 1][kOrder + 1] = {};
};

}  // namespace segnn
