// The density's learned functions of an edge's length and of the elements at its ends.
#pragma once

#include <optional>
#include <vector>

#include "atoms.hpp"
#include "edges.hpp"
#include "pack.hpp"
#include "products.hpp"
#include "weights_file.hpp"

namespace segnn {

class RadialFunctions {
 public:
  struct Scratch {
    Packs basis;
    Packs centre_factors;
    Packs neighbor_factors;
  };

  explicit RadialFunctions(const WeightsFile& file)
      : cutoff_(static_cast<float>(file.number("cutoff"))),
        scale_(static_cast<float>(file.number("density.scale"))),
        basis_size_(file.count("density.basis")),
        channels_(file.has("density.radial") ? file.count("density.radial_channels")
                                             : basis_size_) {
    if (!file.has("density.radial")) return;
    learned_.emplace(Learned{
        Matrix(file.array("density.radial", basis_size_, channels_)),
        ElementTable(file.array("density.centre_factors", file.element_count(), channels_)),
        ElementTable(file.array("density.neighbor_factors", file.element_count(), channels_))});
  }

  int channels() const { return channels_; }

  // `out` is [edges][channels].
  void forward(const Block& block, const Edges& edges, Scratch& scratch, Packs& out) const {
    out.resize(edges.size() * channels_);
    start(block, scratch);
    for (int n = 0; n < edges.size(); ++n) {
      Pack* values = &out[n * channels_];
      basis(edges[n].length, learned_ ? scratch.basis.data() : values);
      if (!learned_) continue;
      learned_->weights.forward(scratch.basis.data(), values);
      scale_by_elements(edges[n], scratch, values);
    }
  }

  // It uses up `d_out`.
  void backward(const Block& block, const Edges& edges, Packs& d_out, Scratch& scratch,
                std::vector<EdgeGradient>& gradients) const {
    start(block, scratch);
    for (int n = 0; n < edges.size(); ++n) {
      Pack* d_values = &d_out[n * channels_];
      if (learned_) {
        scale_by_elements(edges[n], scratch, d_values);
        learned_->weights.backward(d_values, scratch.basis.data());
      }
      gradients[n].d_length =
          basis_backward(edges[n].length, learned_ ? scratch.basis.data() : d_values);
    }
  }

 private:
  struct Learned {
    Matrix weights;
    ElementTable centre_factors;
    ElementTable neighbor_factors;
  };

  void start(const Block& block, Scratch& scratch) const {
    scratch.basis.resize(basis_size_);
    if (learned_) learned_->centre_factors.look_up(block.elements, scratch.centre_factors);
  }

  void scale_by_elements(const Edge& edge, Scratch& scratch, Pack* values) const {
    learned_->neighbor_factors.look_up(edge.elements, scratch.neighbor_factors);
    for (int n = 0; n < channels_; ++n) {
      values[n] *= scratch.centre_factors[n] * scratch.neighbor_factors[n];
    }
  }

  float frequency() const { return static_cast<float>(kPi) / cutoff_; }

  // sin(n pi r / cutoff) / r, fading out. Each angle is the one before plus the first.
  void basis(Pack length, Pack* out) const {
    const Angle first = angle_of(at_most(length, cutoff_) * frequency());
    const Pack amplitude = Envelope(length, cutoff_).value * scale_ / length;
    Angle angle = first;
    for (int n = 0; n < basis_size_; ++n) {
      out[n] = amplitude * angle.sine;
      angle = sum_of(angle, first);
    }
  }

  Pack basis_backward(Pack length, const Pack* d_basis) const {
    const Angle first = angle_of(at_most(length, cutoff_) * frequency());
    Pack d_amplitude{};
    Pack d_angle{};
    Angle angle = first;
    for (int n = 0; n < basis_size_; ++n) {
      d_amplitude += d_basis[n] * angle.sine;
      d_angle += d_basis[n] * angle.cosine * (n + 1.0f);
      angle = sum_of(angle, first);
    }
    const Envelope envelope(length, cutoff_);
    const Pack inverse = 1.0f / length;
    return scale_ * inverse *
           (d_amplitude * (envelope.slope - envelope.value * inverse) +
            d_angle * envelope.value * frequency());
  }

  float cutoff_;
  float scale_;
  int basis_size_;
  int channels_;
  // With one element, these weights are part of the density's mixing, and the basis is used as it
  // is.
  std::optional<Learned> learned_;
};

}  // namespace segnn
