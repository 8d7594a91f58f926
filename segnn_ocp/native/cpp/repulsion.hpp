// The wall between atoms that are closer than any in training, as in models/repulsion.py.
#pragma once

#include <algorithm>
#include <cmath>

#include "weights_file.hpp"

namespace segnn {

// A function of a distance, with its derivative.
struct Sloped {
  double value;
  double slope;
};

class RepulsiveCore {
 public:
  explicit RepulsiveCore(const WeightsFile& file)
      : radii_(file.array("core_radii", file.element_count(), file.element_count())),
        charges_(file.array("atomic_numbers", 1, file.element_count())),
        largest_radius_(*std::max_element(radii_.values.begin(), radii_.values.end())) {}

  double largest_radius() const { return largest_radius_; }
  double radius(int first, int second) const { return radii_.at(first, second); }

  // The length that the network gets inside a core. Its slope falls linearly from 1 to 0.
  Sloped as_seen(double length, int first, int second) const {
    const double outer = radius(first, second);
    const double width = (1 - kBlind) * outer;
    const double slowed = std::min(outer - length, width);
    return {outer - slowed + slowed * slowed / (2 * width), 1 - slowed / width};
  }

  // Half of the pair's energy inside a core, since a pair has two edges.
  Sloped energy(double length, int first, int second) const {
    const double z1 = charges_.at(0, first);
    const double z2 = charges_.at(0, second);
    const double reduction = (std::pow(z1, 0.23) + std::pow(z2, 0.23)) / kScreeningLength;
    Sloped screening{0, 0};
    for (const auto& [share, rate] : kScreening) {
      const double term = share * std::exp(-rate * reduction * length);
      screening.value += term;
      screening.slope -= term * rate * reduction;
    }
    const double coulomb = kCoulomb * z1 * z2 / length / 2;
    const double wall = coulomb * screening.value;
    const double wall_slope = coulomb * screening.slope - wall / length;
    const double per_square = 1 / (radius(first, second) * radius(first, second));
    const double fading = 1 - length * length * per_square;
    return {wall * fading * fading,
            (wall_slope * fading - 4 * wall * length * per_square) * fading};
  }

 private:
  static constexpr double kBlind = 0.7;
  static constexpr double kCoulomb = 14.399645;
  static constexpr double kScreeningLength = 0.46850;
  static constexpr double kScreening[4][2] = {
      {0.18175, 3.19980}, {0.50986, 0.94229}, {0.28022, 0.40290}, {0.02817, 0.20162}};

  Array radii_;
  Array charges_;
  double largest_radius_;
};

}  // namespace segnn
