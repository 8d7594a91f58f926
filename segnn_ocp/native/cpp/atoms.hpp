// What a step is given and what it gives back, in eV and Angstrom. The caller owns all arrays.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <limits>
#include <vector>

#include "pack.hpp"

namespace segnn {

// The atoms that may be within the cutoff of one atom.
struct Candidates {
  const std::int32_t* atoms;
  const std::int32_t* shifts;  // [count][3], in lattice vectors; null where ghosts are the images
  int count;
};

// The `owned` atoms come first. The others are ghosts: copies of atoms that another process owns.
struct Atoms {
  int owned;
  int with_ghosts;
  const double* positions;       // [with_ghosts][3]
  const std::int32_t* elements;  // [with_ghosts], each a place in the model's list of them
  const Candidates* candidates;  // [owned]
  const double* cell = nullptr;  // [3][3], a lattice vector in each row, if there are shifts
  std::int32_t index_bits = -1;  // of a candidate's number; LAMMPS keeps flags in the others
};

// The virial is -dE/dstrain, in the order xx, yy, zz, xy, xz, yz.
constexpr int kVirialAxes[6][2] = {{0, 0}, {1, 1}, {2, 2}, {0, 1}, {0, 2}, {1, 2}};

struct Results {
  double* energies;                // [owned]
  double* grades;                  // [owned], set only if the model has them
  double* forces;                  // [with_ghosts][3], added to
  double* atom_virials = nullptr;  // [with_ghosts][6], added to, if they are wanted
  std::array<double, 6> virial{};
  double shortest_distance = std::numeric_limits<double>::infinity();
  std::array<int, 2> contact{-1, -1};  // two atoms inside their repulsive core, if there are any
};

// Owned atoms that are computed together, one in each lane. A lane that is left over stands for the
// last atom again, and its results are dropped.
struct Block {
  int size;
  IntPack atoms{};
  IntPack elements{};

  Block(const Atoms& all, const std::vector<int>& order, int number)
      : size(std::min(kLanes, all.owned - number * kLanes)) {
    for (int lane = 0; lane < kLanes; ++lane) {
      atoms[lane] = order[number * kLanes + std::min(lane, size - 1)];
      elements[lane] = all.elements[atoms[lane]];
    }
  }
};

}  // namespace segnn
