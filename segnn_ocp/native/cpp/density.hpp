// The density embedding, as in nn/density.py.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "atoms.hpp"
#include "edges.hpp"
#include "features.hpp"
#include "harmonics.hpp"
#include "pack.hpp"
#include "products.hpp"
#include "radial.hpp"
#include "sphere_product.hpp"
#include "weights_file.hpp"

namespace segnn {

class Density {
 public:
  // What the forward pass leaves for the backward pass. Every part has such a tape.
  struct Tape {
    Packs angular;                  // [edges][harmonics]
    Packs radial;                   // [edges][radial channels]
    std::vector<OnSphere> a, b, c;  // [channels]
    std::vector<OnSphere> ab;
  };

  // Room for what both passes need only for a moment.
  struct Scratch {
    RadialFunctions::Scratch radial;
    Packs density;         // [harmonics][radial channels]
    Packs mixed;           // [harmonics][3 channels], for a, b and c
    Packs output_factors;  // [3 channels]
    Packs invariants;      // [1 + 2 orders][channels]: c of order 0, and each order's two shares
    Packs vectors;         // [3][2 channels], of c and of ab
    Packs biases;
    Packs d_angular;
    Packs d_radial;
  };

  Density(const WeightsFile& file, Space hidden)
      : hidden_(hidden),
        channels_(file.count("density.channels")),
        radial_(file),
        product_(harmonics_),
        output_factors_(file.array("density.output_factors", file.element_count(), 3 * channels_)),
        biases_(file.array("density.biases", file.element_count(), hidden.scalars)),
        to_scalars_(file.array("density.to_scalars", (2 * kOrder + 3) * channels_, hidden.scalars)),
        to_vectors_(file.array("density.to_vectors", 2 * channels_, hidden.vectors)) {
    const int rows = radial_.channels();
    const Array& mixing = file.array("density.mixing", (kOrder + 1) * rows, 3 * channels_);
    for (int l = 0; l <= kOrder; ++l) mixing_[l] = Matrix(mixing, l * rows, rows);
  }

  // Fills the tape.
  void expand(const Block& block, const Edges& edges, Tape& tape, Scratch& scratch) const {
    sum_over_edges(block, edges, tape, scratch);
    mix(block, tape, scratch);
    tape.ab.resize(channels_);
    for (int n = 0; n < channels_; ++n) tape.ab[n] = product_(tape.a[n], tape.b[n]);
  }

  void forward(const Block& block, const Tape& tape, Scratch& scratch, Features& out) const {
    make_room(scratch);
    for (int n = 0; n < channels_; ++n) {
      scratch.invariants[n] = tape.c[n][0];
      for (int l = 0; l <= kOrder; ++l) {
        scratch.invariants[pair_share(l) + n] = share(l, tape.a[n], tape.b[n]);
        scratch.invariants[triple_share(l) + n] = share(l, tape.ab[n], tape.c[n]);
      }
      for (int axis = 0; axis < 3; ++axis) {
        vectors(scratch, axis)[n] = tape.c[n][1 + axis];
        vectors(scratch, axis)[channels_ + n] = tape.ab[n][1 + axis];
      }
    }
    out.resize(hidden_);
    biases_.look_up(block.elements, scratch.biases);
    std::copy(scratch.biases.begin(), scratch.biases.end(), out.scalars());
    to_scalars_.add_forward(scratch.invariants.data(), out.scalars());
    for (int axis = 0; axis < 3; ++axis) {
      to_vectors_.forward(vectors(scratch, axis), out.vectors(axis));
    }
  }

  // The scratch now holds the gradients of what it held on the way forward.
  void backward(const Block& block, const Edges& edges, const Tape& tape, const Features& d_out,
                Scratch& scratch, std::vector<EdgeGradient>& gradients) const {
    make_room(scratch);
    to_scalars_.backward(d_out.scalars(), scratch.invariants.data());
    for (int axis = 0; axis < 3; ++axis) {
      to_vectors_.backward(d_out.vectors(axis), vectors(scratch, axis));
    }
    output_factors_.look_up(block.elements, scratch.output_factors);
    for (int n = 0; n < channels_; ++n) backward_through_products(tape, n, scratch);
    for (int l = 0; l <= kOrder; ++l) {
      for (int k = first_harmonic(l); k < first_harmonic(l + 1); ++k) {
        mixing_[l].backward(mixed(scratch, k), density(scratch, k));
      }
    }
    backward_to_edges(block, edges, tape, scratch, gradients);
  }

 private:
  int pair_share(int l) const { return (1 + 2 * l) * channels_; }
  int triple_share(int l) const { return (2 + 2 * l) * channels_; }
  Pack* density(Scratch& scratch, int k) const { return &scratch.density[k * radial_.channels()]; }
  Pack* mixed(Scratch& scratch, int k) const { return &scratch.mixed[k * 3 * channels_]; }
  Pack* vectors(Scratch& scratch, int axis) const { return &scratch.vectors[axis * 2 * channels_]; }
  static float share_scale(int l) { return 1 / std::sqrt(2.0f * l + 1); }

  static Pack share(int l, const OnSphere& first, const OnSphere& second) {
    Pack sum{};
    for (int k = first_harmonic(l); k < first_harmonic(l + 1); ++k) sum += first[k] * second[k];
    return sum * share_scale(l);
  }

  void make_room(Scratch& scratch) const {
    scratch.density.resize(kHarmonics * radial_.channels());
    scratch.mixed.resize(kHarmonics * 3 * channels_);
    scratch.invariants.resize(to_scalars_.inputs());
    scratch.vectors.resize(3 * 2 * channels_);
  }

  void sum_over_edges(const Block& block, const Edges& edges, Tape& tape, Scratch& scratch) const {
    make_room(scratch);
    tape.angular.resize(edges.size() * kHarmonics);
    for (int n = 0; n < edges.size(); ++n) {
      harmonics_.forward(edges[n].direction, &tape.angular[n * kHarmonics]);
    }
    radial_.forward(block, edges, scratch.radial, tape.radial);
    const View angular{tape.angular.data(), edges.size(), kHarmonics};
    const View radial{tape.radial.data(), edges.size(), radial_.channels()};
    multiply(angular.transposed(), radial, scratch.density.data());
  }

  // From the density to a, b and c.
  void mix(const Block& block, Tape& tape, Scratch& scratch) const {
    for (int l = 0; l <= kOrder; ++l) {
      for (int k = first_harmonic(l); k < first_harmonic(l + 1); ++k) {
        mixing_[l].forward(density(scratch, k), mixed(scratch, k));
      }
    }
    output_factors_.look_up(block.elements, scratch.output_factors);
    int column = 0;
    for (std::vector<OnSphere>* functions : {&tape.a, &tape.b, &tape.c}) {
      functions->resize(channels_);
      for (OnSphere& function : *functions) {
        const Pack factor = scratch.output_factors[column];
        for (int k = 0; k < kHarmonics; ++k) function[k] = mixed(scratch, k)[column] * factor;
        ++column;
      }
    }
  }

  // From the gradients of one channel's invariants and vectors to those of its a, b and c.
  void backward_through_products(const Tape& tape, int n, Scratch& scratch) const {
    OnSphere d_a, d_b, d_c, d_ab;
    for (int l = 0; l <= kOrder; ++l) {
      const Pack d_pair = scratch.invariants[pair_share(l) + n] * share_scale(l);
      const Pack d_triple = scratch.invariants[triple_share(l) + n] * share_scale(l);
      for (int k = first_harmonic(l); k < first_harmonic(l + 1); ++k) {
        d_a[k] = d_pair * tape.b[n][k];
        d_b[k] = d_pair * tape.a[n][k];
        d_c[k] = d_triple * tape.ab[n][k];
        d_ab[k] = d_triple * tape.c[n][k];
      }
    }
    d_c[0] += scratch.invariants[n];
    for (int axis = 0; axis < 3; ++axis) {
      d_c[1 + axis] += vectors(scratch, axis)[n];
      d_ab[1 + axis] += vectors(scratch, axis)[channels_ + n];
    }
    const OnSphere d_a_by_product = product_(d_ab, tape.b[n]);
    const OnSphere d_b_by_product = product_(d_ab, tape.a[n]);
    const Pack* factors = &scratch.output_factors[n];
    for (int k = 0; k < kHarmonics; ++k) {
      Pack* d_mixed = mixed(scratch, k) + n;
      d_mixed[0] = (d_a[k] + d_a_by_product[k]) * factors[0];
      d_mixed[channels_] = (d_b[k] + d_b_by_product[k]) * factors[channels_];
      d_mixed[2 * channels_] = d_c[k] * factors[2 * channels_];
    }
  }

  void backward_to_edges(const Block& block, const Edges& edges, const Tape& tape, Scratch& scratch,
                         std::vector<EdgeGradient>& gradients) const {
    const View d_density{scratch.density.data(), kHarmonics, radial_.channels()};
    const View angular{tape.angular.data(), edges.size(), kHarmonics};
    const View radial{tape.radial.data(), edges.size(), radial_.channels()};
    scratch.d_angular.resize(tape.angular.size());
    scratch.d_radial.resize(tape.radial.size());
    multiply(radial, d_density.transposed(), scratch.d_angular.data());
    multiply(angular, d_density, scratch.d_radial.data());
    for (int n = 0; n < edges.size(); ++n) {
      gradients[n].d_direction =
          harmonics_.backward(edges[n].direction, &scratch.d_angular[n * kHarmonics]);
    }
    radial_.backward(block, edges, scratch.d_radial, scratch.radial, gradients);
  }

  Space hidden_;
  int channels_;
  RadialFunctions radial_;
  Harmonics harmonics_;
  SphereProduct product_;
  std::array<Matrix, kOrder + 1> mixing_;
  ElementTable output_factors_;
  ElementTable biases_;
  Matrix to_scalars_;
  Matrix to_vectors_;
};

}  // namespace segnn
