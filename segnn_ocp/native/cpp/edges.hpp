// From positions to the edges of a block of atoms, and from the edges' gradients back to forces.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "atoms.hpp"
#include "pack.hpp"
#include "repulsion.hpp"

namespace segnn {

// The n-th edge of each atom. An atom with fewer gets itself, from beyond the cutoff.
struct Edge {
  Vector3 direction;  // from the receiver to the sender
  Pack true_length;
  Pack length;        // as the network sees it, which differs inside a repulsive core
  Pack length_slope;  // by the true length
  IntPack senders;
  IntPack elements;  // of the senders
};

// Of the energy. Here and elsewhere, d_x is dE/dx.
struct EdgeGradient {
  Vector3 d_direction{};
  Pack d_length{};
  Pack d_true_length{};
};

// Falls from 1 to 0 at the cutoff, with zero slope at both ends.
struct Envelope {
  Pack value;
  Pack slope;

  Envelope(Pack length, float cutoff) {
    const float per_square = 1 / (cutoff * cutoff);
    const Pack fading = at_least(1.0f - length * length * per_square, 0);
    value = fading * fading;
    slope = fading * length * (-4 * per_square);
  }
};

class Edges {
 public:
  int size() const { return size_; }
  const Edge& operator[](int n) const { return edges_[n]; }

  void find(const Atoms& atoms, const Block& block, double cutoff, const RepulsiveCore& core) {
    std::array<int, kLanes> counts{};
    for (int lane = 0; lane < block.size; ++lane) {
      counts[lane] = collect(atoms, block.atoms[lane], lane, cutoff);
    }
    size_ = *std::max_element(counts.begin(), counts.end());
    for (int lane = 0; lane < kLanes; ++lane) {
      for (int n = counts[lane]; n < size_; ++n) {
        set(n, lane, block.atoms[lane], {2 * std::max(cutoff, core.largest_radius()), 0, 0});
      }
    }
    Pack shortest = filled(INFINITY);
    for (int n = 0; n < size_; ++n) {
      normalise(atoms, edges_[n]);
      shortest = edges_[n].length < shortest ? edges_[n].length : shortest;
    }
    shortest_ = INFINITY;
    contacts_.clear();
    for (int lane = 0; lane < block.size; ++lane) {
      shortest_ = std::min(shortest_, shortest[lane]);
      if (shortest[lane] < core.largest_radius()) find_contacts(block, lane, core);
    }
  }

  IntPack count_within(double reach) const {
    IntPack counts{};
    for (int n = 0; n < size_; ++n)
      counts -= edges_[n].true_length < static_cast<float>(reach);  // true is -1
    return counts;
  }

  // For the edges within the longest cutoff, once in a step.
  void add_repulsion(const Block& block, const RepulsiveCore& core,
                     std::vector<EdgeGradient>& gradients, Results& results) const {
    results.shortest_distance = std::min<double>(results.shortest_distance, shortest_);
    for (const auto& [n, lane] : contacts_) {
      const Edge& edge = edges_[n];
      const Sloped energy =
          core.energy(edge.true_length[lane], block.elements[lane], edge.elements[lane]);
      results.energies[block.atoms[lane]] += energy.value;
      gradients[n].d_true_length[lane] += static_cast<float>(energy.slope);
      if (results.contact[0] < 0) results.contact = {block.atoms[lane], edge.senders[lane]};
    }
  }

  void add_forces(const Block& block, const std::vector<EdgeGradient>& gradients,
                  Results& results) const {
    Vector3 on_receivers{};
    std::array<Pack, 6> virial{};
    for (int n = 0; n < size_; ++n) {
      const Edge& edge = edges_[n];
      const Vector3 pull = pull_of(edge, gradients[n]);
      for (int axis = 0; axis < 3; ++axis) on_receivers[axis] += pull[axis];
      for (int lane = 0; lane < block.size; ++lane) {
        double* force = results.forces + 3L * edge.senders[lane];
        for (int axis = 0; axis < 3; ++axis) force[axis] -= pull[axis][lane];
      }
      const std::array<Pack, 6> of_edge = virial_of(edge, pull);
      for (int part = 0; part < 6; ++part) virial[part] += of_edge[part];
      if (results.atom_virials) share_between_ends(block, edge, of_edge, results.atom_virials);
    }
    for (int lane = 0; lane < block.size; ++lane) {
      double* force = results.forces + 3L * block.atoms[lane];
      for (int axis = 0; axis < 3; ++axis) force[axis] += on_receivers[axis][lane];
      for (int part = 0; part < 6; ++part) results.virial[part] += virial[part][lane];
    }
  }

 private:
  // Returns how many edges the atom has. Their vectors are formed in double precision, so that
  // nothing depends on how far the atoms are from the origin.
  int collect(const Atoms& atoms, int atom, int lane, double cutoff) {
    const Candidates candidates = atoms.candidates[atom];
    const double* centre = atoms.positions + 3L * atom;
    if (static_cast<int>(edges_.size()) < candidates.count) edges_.resize(candidates.count);
    int count = 0;
    for (int k = 0; k < candidates.count; ++k) {
      const int sender = candidates.atoms[k] & atoms.index_bits;
      std::array<double, 3> vector;
      for (int axis = 0; axis < 3; ++axis) {
        vector[axis] = atoms.positions[3L * sender + axis] - centre[axis];
      }
      if (candidates.shifts) {
        for (int row = 0; row < 3; ++row) {
          const double shift = candidates.shifts[3 * k + row];
          for (int axis = 0; axis < 3; ++axis) vector[axis] += shift * atoms.cell[3 * row + axis];
        }
      }
      // One that is too far is overwritten by the next, which is quicker than a branch.
      set(count, lane, sender, vector);
      const double square = vector[0] * vector[0] + vector[1] * vector[1] + vector[2] * vector[2];
      count += square < cutoff * cutoff;
    }
    return count;
  }

  void set(int n, int lane, int sender, const std::array<double, 3>& vector) {
    edges_[n].senders[lane] = sender;
    for (int axis = 0; axis < 3; ++axis) {
      edges_[n].direction[axis][lane] = static_cast<float>(vector[axis]);
    }
  }

  static void normalise(const Atoms& atoms, Edge& edge) {
    edge.true_length = square_root(dot(edge.direction, edge.direction));
    edge.length = edge.true_length;
    edge.length_slope = filled(1);
    const Pack inverse = 1.0f / edge.true_length;
    for (Pack& component : edge.direction) component *= inverse;
    for (int lane = 0; lane < kLanes; ++lane) {
      edge.elements[lane] = atoms.elements[edge.senders[lane]];
    }
  }

  void find_contacts(const Block& block, int lane, const RepulsiveCore& core) {
    for (int n = 0; n < size_; ++n) {
      Edge& edge = edges_[n];
      const double length = edge.true_length[lane];
      if (length >= core.radius(block.elements[lane], edge.elements[lane])) continue;
      const Sloped seen = core.as_seen(length, block.elements[lane], edge.elements[lane]);
      edge.length[lane] = static_cast<float>(seen.value);
      edge.length_slope[lane] = static_cast<float>(seen.slope);
      contacts_.push_back({n, lane});
    }
  }

  // dE/d(edge vector). A direction can only turn, so its gradient counts only across the edge.
  static Vector3 pull_of(const Edge& edge, const EdgeGradient& gradient) {
    const Pack inverse = 1.0f / edge.true_length;
    const Pack along = gradient.d_length * edge.length_slope + gradient.d_true_length -
                       dot(gradient.d_direction, edge.direction) * inverse;
    Vector3 pull;
    for (int axis = 0; axis < 3; ++axis) {
      pull[axis] = along * edge.direction[axis] + gradient.d_direction[axis] * inverse;
    }
    return pull;
  }

  static std::array<Pack, 6> virial_of(const Edge& edge, const Vector3& pull) {
    std::array<Pack, 6> virial;
    for (int part = 0; part < 6; ++part) {
      const auto [a, b] = kVirialAxes[part];
      virial[part] =
          -0.5f * edge.true_length * (edge.direction[a] * pull[b] + edge.direction[b] * pull[a]);
    }
    return virial;
  }

  static void share_between_ends(const Block& block, const Edge& edge,
                                 const std::array<Pack, 6>& virial, double* atom_virials) {
    for (int lane = 0; lane < block.size; ++lane) {
      for (const int atom : {block.atoms[lane], edge.senders[lane]}) {
        for (int part = 0; part < 6; ++part)
          atom_virials[6L * atom + part] += virial[part][lane] / 2;
      }
    }
  }

  std::vector<Edge> edges_;
  int size_ = 0;
  float shortest_ = INFINITY;
  std::vector<std::array<int, 2>> contacts_;  // the edge's number and the lane
};

}  // namespace segnn
