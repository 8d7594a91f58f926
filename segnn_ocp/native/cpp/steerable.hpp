// Steerable linear layers, gates and MLPs for scalars and vectors, as in nn/.
//
// The attribute is a vector: an edge's direction, or the mean direction of an atom's edges. The
// harmonics' constant factors are part of the weights.
#pragma once

#include <string>

#include "features.hpp"
#include "pack.hpp"
#include "products.hpp"
#include "weights_file.hpp"

namespace segnn {

class SteerableLinear {
 public:
  struct Tape {
    Packs dots;     // of the input's vectors with the attribute; later their gradients
    Packs lengths;  // of the new vectors along the attribute; later their gradients
  };

  SteerableLinear(const WeightsFile& file, const std::string& name, Space in, Space out)
      : in_(in),
        out_(out),
        biases_(file.array(name + ".biases", 1, out.scalars)),
        scalars_to_scalars_(file.array(name + ".scalars_to_scalars", in.scalars, out.scalars)),
        vectors_to_scalars_(file.array(name + ".vectors_to_scalars", in.vectors, out.scalars)),
        scalars_to_vectors_(file.array(name + ".scalars_to_vectors", in.scalars, out.vectors)),
        vectors_to_vectors_(file.array(name + ".vectors_to_vectors", in.vectors, out.vectors)) {}

  // `offsets` are the share of further scalar inputs, in the new scalars and then the new lengths.
  void forward(const Features& in, const Vector3& attribute, Tape& tape, Features& out,
               const Pack* offsets = nullptr) const {
    out.resize(out_);
    tape.dots.resize(in_.vectors);
    tape.lengths.resize(out_.vectors);
    for (int n = 0; n < in_.vectors; ++n) tape.dots[n] = dot(in.vector(n), attribute);
    for (int n = 0; n < out_.scalars; ++n) {
      out.scalars()[n] = biases_.row(0)[n] + (offsets ? offsets[n] : Pack{});
    }
    for (int n = 0; n < out_.vectors; ++n) {
      tape.lengths[n] = offsets ? offsets[out_.scalars + n] : Pack{};
    }
    scalars_to_scalars_.add_forward(in.scalars(), out.scalars());
    vectors_to_scalars_.add_forward(tape.dots.data(), out.scalars());
    scalars_to_vectors_.add_forward(in.scalars(), tape.lengths.data());
    for (int axis = 0; axis < 3; ++axis) {
      Pack* vectors = out.vectors(axis);
      for (int n = 0; n < out_.vectors; ++n) vectors[n] = tape.lengths[n] * attribute[axis];
      vectors_to_vectors_.add_forward(in.vectors(axis), vectors);
    }
  }

  // Sets `d_in`, and returns the attribute's gradient.
  Vector3 backward(const Features& in, const Vector3& attribute, Tape& tape, const Features& d_out,
                   Features& d_in) const {
    d_in.resize(in_);
    Vector3 d_attribute{};
    for (int n = 0; n < out_.vectors; ++n) {
      const Vector3 d_vector = d_out.vector(n);
      for (int axis = 0; axis < 3; ++axis) d_attribute[axis] += d_vector[axis] * tape.lengths[n];
      tape.lengths[n] = dot(d_vector, attribute);
    }
    scalars_to_scalars_.backward(d_out.scalars(), d_in.scalars());
    scalars_to_vectors_.add_backward(tape.lengths.data(), d_in.scalars());
    vectors_to_scalars_.backward(d_out.scalars(), tape.dots.data());
    for (int axis = 0; axis < 3; ++axis) {
      Pack* d_vectors = d_in.vectors(axis);
      for (int n = 0; n < in_.vectors; ++n) {
        d_vectors[n] = tape.dots[n] * attribute[axis];
        d_attribute[axis] += tape.dots[n] * in.vectors(axis)[n];
      }
      vectors_to_vectors_.add_backward(d_out.vectors(axis), d_vectors);
    }
    return d_attribute;
  }

 private:
  Space in_;
  Space out_;
  ElementTable biases_;
  Matrix scalars_to_scalars_;
  Matrix vectors_to_scalars_;
  Matrix scalars_to_vectors_;
  Matrix vectors_to_vectors_;
};

// A linear layer and a gate: silu for the scalars, and for each vector the sigmoid of one more.
class GatedLinear {
 public:
  struct Tape {
    SteerableLinear::Tape linear;
    Features ungated;  // later its gradient
    Packs sigmoids;
    Features out;
  };

  GatedLinear(const WeightsFile& file, const std::string& name, Space in, Space out)
      : out_(out), linear_(file, name, in, {out.scalars + out.vectors, out.vectors}) {}

  const Features& forward(const Features& in, const Vector3& attribute, Tape& tape,
                          const Pack* offsets = nullptr) const {
    linear_.forward(in, attribute, tape.linear, tape.ungated, offsets);
    const Pack* ungated = tape.ungated.scalars();
    tape.sigmoids.resize(out_.scalars + out_.vectors);
    for (int n = 0; n < out_.scalars + out_.vectors; ++n) tape.sigmoids[n] = sigmoid(ungated[n]);
    tape.out.resize(out_);
    for (int n = 0; n < out_.scalars; ++n) {
      tape.out.scalars()[n] = kSiluGain * ungated[n] * tape.sigmoids[n];
    }
    for (int n = 0; n < out_.vectors; ++n) {
      const Pack gate = kSigmoidGain * tape.sigmoids[out_.scalars + n];
      for (int axis = 0; axis < 3; ++axis) {
        tape.out.vectors(axis)[n] = gate * tape.ungated.vectors(axis)[n];
      }
    }
    return tape.out;
  }

  Vector3 backward(const Features& in, const Vector3& attribute, Tape& tape, const Features& d_out,
                   Features& d_in) const {
    Features& ungated = tape.ungated;
    for (int n = 0; n < out_.scalars; ++n) {
      Pack& scalar = ungated.scalars()[n];
      scalar = kSiluGain * silu_slope(scalar, tape.sigmoids[n]) * d_out.scalars()[n];
    }
    for (int n = 0; n < out_.vectors; ++n) {
      const Pack sigmoid = tape.sigmoids[out_.scalars + n];
      const Pack gate = kSigmoidGain * sigmoid;
      const Pack d_gate = dot(d_out.vector(n), ungated.vector(n));
      ungated.scalars()[out_.scalars + n] = d_gate * gate * (1.0f - sigmoid);
      for (int axis = 0; axis < 3; ++axis) ungated.vectors(axis)[n] = gate * d_out.vectors(axis)[n];
    }
    return linear_.backward(in, attribute, tape.linear, ungated, d_in);
  }

  // After the backward pass.
  void add_gradient_of_offsets(const Tape& tape, Pack* d_offsets) const {
    const int scalars = out_.scalars + out_.vectors;
    for (int n = 0; n < scalars; ++n) d_offsets[n] += tape.ungated.scalars()[n];
    for (int n = 0; n < out_.vectors; ++n) d_offsets[scalars + n] += tape.linear.lengths[n];
  }

 private:
  static constexpr float kSiluGain = 1.679176792398942f;
  static constexpr float kSigmoidGain = 1.8467055342154763f;

  Space out_;
  SteerableLinear linear_;
};

inline void add_to(Vector3& sum, const Vector3& term) {
  for (int axis = 0; axis < 3; ++axis) sum[axis] += term[axis];
}

// A gated layer, then a linear one.
class SteerableMlp {
 public:
  struct Tape {
    GatedLinear::Tape first;
    SteerableLinear::Tape second;
    Features d_hidden;
  };

  SteerableMlp(const WeightsFile& file, const std::string& name, Space in, Space hidden, Space out)
      : first_(file, name + ".0", in, hidden), second_(file, name + ".1", hidden, out) {}

  void forward(const Features& in, const Vector3& attribute, Tape& tape, Features& out) const {
    second_.forward(first_.forward(in, attribute, tape.first), attribute, tape.second, out);
  }

  Vector3 backward(const Features& in, const Vector3& attribute, Tape& tape, const Features& d_out,
                   Features& d_in) const {
    Vector3 d_attribute =
        second_.backward(tape.first.out, attribute, tape.second, d_out, tape.d_hidden);
    add_to(d_attribute, first_.backward(in, attribute, tape.first, tape.d_hidden, d_in));
    return d_attribute;
  }

 private:
  GatedLinear first_;
  SteerableLinear second_;
};

}  // namespace segnn
