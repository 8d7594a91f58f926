// How unlike the training data an atom's surroundings are, as in trust/extrapolation.py.
#pragma once

#include <algorithm>
#include <vector>

#include "features.hpp"
#include "pack.hpp"
#include "products.hpp"
#include "weights_file.hpp"

namespace segnn {

class Grade {
 public:
  struct Scratch {
    Packs invariants;
    Packs means;
    Packs whitened;
  };

  Grade(const WeightsFile& file, Space hidden)
      : size_(2 * (hidden.scalars + hidden.vectors)),
        high_(file.number("grade.high")),
        lowest_(file.array("grade.lowest", file.element_count(), 1)),
        means_(file.array("grade.means", file.element_count(), size_)) {
    const Array& whitening = file.array("grade.whitening", file.element_count() * size_, size_);
    for (int element = 0; element < file.element_count(); ++element) {
      whitening_.emplace_back(whitening, element * size_, size_);
    }
  }

  // Beyond this, the user is warned.
  double high() const { return high_; }

  Pack operator()(const Features& features, Pack coordination, IntPack elements,
                  Scratch& scratch) const {
    const Space& space = features.space();
    Packs& invariants = scratch.invariants;
    invariants.resize(size_);
    scratch.whitened.resize(size_);
    std::copy_n(features.scalars(), space.scalars, invariants.data());
    for (int n = 0; n < space.vectors; ++n) {
      invariants[space.scalars + n] = square_root(dot(features.vector(n), features.vector(n)));
    }
    const Pack per_neighbor = 1.0f / (coordination + kCoordinationFloor);
    for (int n = 0; n < size_ / 2; ++n) invariants[size_ / 2 + n] = invariants[n] * per_neighbor;
    means_.look_up(elements, scratch.means);
    for (int n = 0; n < size_; ++n) invariants[n] -= scratch.means[n];
    Pack squares{};
    for_each_element(elements, [&](int element, IntPack is_it) {
      whitening_[element].forward(invariants.data(), scratch.whitened.data());
      Pack sum = filled(lowest_.row(element)[0]);
      for (const Pack& value : scratch.whitened) sum += value * value;
      squares = is_it ? sum : squares;
    });
    return square_root(squares);
  }

 private:
  static constexpr float kCoordinationFloor = 0.1f;

  int size_;
  double high_;
  ElementTable lowest_;  // infinite for an element that training lacked
  ElementTable means_;
  std::vector<Matrix> whitening_;
};

}  // namespace segnn
