// From an atom's last features to its energy, as in nn/readout.py, and at once back to their
// gradient. The energy's scale is part of the weights, so it is in eV.
#pragma once

#include <array>
#include <memory>
#include <string>

#include "features.hpp"
#include "layer.hpp"
#include "pack.hpp"
#include "products.hpp"
#include "steerable.hpp"
#include "weights_file.hpp"

namespace segnn {

class Readout {
 public:
  struct Scratch {
    std::array<Packs, 2> values;  // of the ordinary MLP's two layers, and their slopes
    std::array<Packs, 2> slopes;
    SteerableMlp::Tape steerable;
    Features energy;
  };

  virtual ~Readout() = default;
  virtual Pack energy(const Features& in, Neighborhood& around, Scratch& scratch,
                      Features& d_in) const = 0;
};

// An ordinary MLP on the scalars, beside a linear term.
class ScalarReadout : public Readout {
 public:
  ScalarReadout(const WeightsFile& file, int width)
      : width_(width),
        constant_(static_cast<float>(file.number("readout.constant"))),
        linear_(file.array("readout.linear", width, 1)),
        biases_(file.array("readout.biases", 2, width)),
        layers_{Matrix(file.array("readout.0", width, width)),
                Matrix(file.array("readout.1", width, width))},
        last_(file.array("readout.2", width, 1)) {}

  Pack energy(const Features& in, Neighborhood&, Scratch& scratch, Features& d_in) const override {
    auto& [first, second] = scratch.values;
    activate(0, in.scalars(), scratch);
    activate(1, first.data(), scratch);
    Pack energy = filled(constant_);
    linear_.add_forward(in.scalars(), &energy);
    last_.add_forward(second.data(), &energy);

    const Pack one = filled(1);
    d_in.set_zero(in.space());
    last_.backward(&one, second.data());
    for (int n = 0; n < width_; ++n) second[n] *= scratch.slopes[1][n];
    layers_[1].backward(second.data(), first.data());
    for (int n = 0; n < width_; ++n) first[n] *= scratch.slopes[0][n];
    layers_[0].backward(first.data(), d_in.scalars());
    linear_.add_backward(&one, d_in.scalars());
    return energy;
  }

 private:
  void activate(int depth, const Pack* in, Scratch& scratch) const {
    Packs& values = scratch.values[depth];
    values.resize(width_);
    scratch.slopes[depth].resize(width_);
    layers_[depth].forward(in, values.data());
    for (int n = 0; n < width_; ++n) {
      const Pack x = values[n] + biases_.row(depth)[n];
      const Pack gate = sigmoid(x);
      values[n] = x * gate;
      scratch.slopes[depth][n] = silu_slope(x, gate);
    }
  }

  int width_;
  float constant_;
  Matrix linear_;
  ElementTable biases_;
  std::array<Matrix, 2> layers_;
  Matrix last_;
};

// The paper's two steerable layers.
class SteerableReadout : public Readout {
 public:
  SteerableReadout(const WeightsFile& file, Space hidden)
      : mlp_(file, "readout.steerable", hidden, hidden, {1, 0}) {}

  Pack energy(const Features& in, Neighborhood& around, Scratch& scratch,
              Features& d_in) const override {
    mlp_.forward(in, around.attribute, scratch.steerable, scratch.energy);
    const Pack energy = scratch.energy.scalars()[0];
    Features& d_energy = scratch.energy;
    d_energy.scalars()[0] = filled(1);
    add_to(around.d_attribute,
           mlp_.backward(in, around.attribute, scratch.steerable, d_energy, d_in));
    return energy;
  }

 private:
  SteerableMlp mlp_;
};

inline std::unique_ptr<Readout> readout_of(const WeightsFile& file, Space hidden) {
  if (file.has("readout.linear")) return std::make_unique<ScalarReadout>(file, hidden.scalars);
  return std::make_unique<SteerableReadout>(file, hidden);
}

}  // namespace segnn
