// Dot products between mixtures of an atom's vectors, as in nn/dot_products.py.
#pragma once

#include <array>
#include <string>

#include "features.hpp"
#include "pack.hpp"
#include "products.hpp"
#include "weights_file.hpp"

namespace segnn {

// The products are the last scalars of the features whose vectors they are made from.
class DotProducts {
 public:
  struct Tape {
    std::array<Packs, 3> mixed;  // for each axis the left factors, then the right; later gradients
  };

  DotProducts(const WeightsFile& file, const std::string& name, int vectors, int count)
      : count_(count), mixture_(file.array(name, vectors, 2 * count)) {}

  void forward(Features& features, Tape& tape) const {
    Pack* products = place_in(features);
    for (int n = 0; n < count_; ++n) products[n] = Pack{};
    for (int axis = 0; axis < 3; ++axis) {
      Packs& mixed = tape.mixed[axis];
      mixed.resize(2 * count_);
      mixture_.forward(features.vectors(axis), mixed.data());
      for (int n = 0; n < count_; ++n) products[n] += mixed[n] * mixed[count_ + n];
    }
  }

  // Passes the products' gradient on to the vectors.
  void backward(Tape& tape, Features& d_features) const {
    const Pack* d_products = place_in(d_features);
    for (int axis = 0; axis < 3; ++axis) {
      Packs& mixed = tape.mixed[axis];
      for (int n = 0; n < count_; ++n) {
        const Pack left = mixed[n];
        mixed[n] = d_products[n] * mixed[count_ + n];
        mixed[count_ + n] = d_products[n] * left;
      }
      mixture_.add_backward(mixed.data(), d_features.vectors(axis));
    }
  }

 private:
  Pack* place_in(Features& features) const {
    return features.scalars() + features.space().scalars - count_;
  }

  int count_;
  Matrix mixture_;
};

}  // namespace segnn
