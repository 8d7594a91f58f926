// Scalars and vectors: of a block's atoms side by side, and of all atoms as a row for each.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

#include "atoms.hpp"
#include "pack.hpp"

namespace segnn {

// How many channels of each kind there are.
struct Space {
  int scalars = 0;
  int vectors = 0;

  int width() const { return scalars + 3 * vectors; }
};

// The scalars, then all x components, then y and z.
class Features {
 public:
  const Space& space() const { return space_; }
  Packs& all() { return values_; }
  const Packs& all() const { return values_; }
  Pack* scalars() { return values_.data(); }
  const Pack* scalars() const { return values_.data(); }
  Pack* vectors(int axis) { return scalars() + space_.scalars + axis * space_.vectors; }
  const Pack* vectors(int axis) const { return scalars() + space_.scalars + axis * space_.vectors; }

  Vector3 vector(int channel) const {
    return {vectors(0)[channel], vectors(1)[channel], vectors(2)[channel]};
  }

  void resize(Space space) {
    space_ = space;
    values_.resize(space.width());
  }

  void set_zero(Space space) {
    space_ = space;
    values_.assign(space.width(), Pack{});
  }

  void add(const Features& other, Pack factor = filled(1)) {
    for (int n = 0; n < space_.width(); ++n) values_[n] += factor * other.values_[n];
  }

  // Copies a part to its place in a direct sum, which is after the channels `before`.
  void set_part(Space before, const Features& part) {
    std::copy_n(part.scalars(), part.space_.scalars, scalars() + before.scalars);
    set_vectors(before, part);
  }

  void set_vectors(Space before, const Features& part) {
    for (int axis = 0; axis < 3; ++axis) {
      std::copy_n(part.vectors(axis), part.space_.vectors, vectors(axis) + before.vectors);
    }
  }

  // The other way round.
  void add_part_to(Space before, Features& part) const {
    for (int n = 0; n < part.space_.scalars; ++n)
      part.scalars()[n] += scalars()[before.scalars + n];
    add_vectors_to(before, part);
  }

  void add_vectors_to(Space before, Features& part) const {
    for (int axis = 0; axis < 3; ++axis) {
      for (int n = 0; n < part.space_.vectors; ++n) {
        part.vectors(axis)[n] += vectors(axis)[before.vectors + n];
      }
    }
  }

 private:
  Space space_;
  Packs values_;
};

// Features or their gradients, with a row for each atom.
class FeatureTable {
 public:
  float* row(int atom) { return values_.data() + std::size_t(atom) * space_.width(); }
  const float* row(int atom) const { return values_.data() + std::size_t(atom) * space_.width(); }

  void set_zero(int atoms, Space space) {
    space_ = space;
    values_.assign(std::size_t(atoms) * space.width(), 0);
  }

  void read(IntPack atoms, Features& out) const {
    out.resize(space_);
    const int width = space_.width();
    Pack* values = out.all().data();
    for (int lane = 0; lane < kLanes; ++lane) {
      const float* from = row(atoms[lane]);
      for (int n = 0; n < width; ++n) values[n][lane] = from[n];
    }
  }

  void add(IntPack atoms, int lanes, const Features& features) {
    const int width = space_.width();
    const Pack* values = features.all().data();
    for (int lane = 0; lane < lanes; ++lane) {
      float* to = row(atoms[lane]);
      for (int n = 0; n < width; ++n) to[n] += values[n][lane];
    }
  }

 private:
  Space space_;
  std::vector<float> values_;
};

}  // namespace segnn
