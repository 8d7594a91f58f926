// `pair_style segnn`. docs/lammps.md describes its use.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <fstream>
#include <memory>
#include <sstream>
#include <string>
#include <utility>
#include <vector>

// LAMMPS's headers
#include "atom.h"
#include "comm.h"
#include "error.h"
#include "force.h"
#include "memory.h"
#include "neigh_list.h"
#include "neighbor.h"
#include "pair.h"
#include "update.h"
#include "utils.h"

// ours
#include "step.hpp"

namespace LAMMPS_NS {

class PairSegnn : public Pair {
 public:
  explicit PairSegnn(LAMMPS* lmp) : Pair(lmp) {
    single_enable = 0;
    restartinfo = 0;
    one_coeff = 1;
    manybody_flag = 1;
    no_virial_fdotr_compute = 1;
    centroidstressflag = CENTROID_NOTAVAIL;
    pvector = &highest_grade_;
  }

  ~PairSegnn() override {
    memory->destroy(setflag);
    memory->destroy(cutsq);
  }

  void settings(int count, char**) override {
    if (count) refuse("takes no arguments");
  }

  // pair_coeff * * FILE ELEMENT...
  void coeff(int count, char** words) override {
    if (count != 3 + atom->ntypes || std::strcmp(words[0], "*") || std::strcmp(words[1], "*")) {
      refuse("needs `pair_coeff * * FILE` and then one element for each of the " +
             std::to_string(atom->ntypes) + " atom type(s)");
    }
    load(words[2]);
    element_of_type_.assign(1, 0);  // types count from 1
    for (int n = 3; n < count; ++n) element_of_type_.push_back(place_of(words[n]));
    set_all_pairs();
    comm_forward = comm_reverse = (potential().hidden.width() + 1) / 2;  // two floats in a double
    nextra = potential().grade ? 1 : 0;
  }

  void init_style() override {
    if (!step_) refuse("needs its pair_coeff line");
    if (std::strcmp(update->unit_style, "metal")) {
      refuse("needs `units metal`, which are eV and Angstrom, not " +
             std::string(update->unit_style));
    }
    if (!force->newton_pair) refuse("needs `newton on`");
    for (int bonds = 1; bonds <= 3; ++bonds) {
      if (atom->nbonds && force->special_lj[bonds] == 0 && force->special_coul[bonds] == 0) {
        refuse("must see bonded neighbours too; set `special_bonds lj/coul 1 1 1`");
      }
    }
    // LAMMPS sizes its buffers by the outer style, and a hybrid one asked before the file was read.
    force->pair->comm_forward = std::max(force->pair->comm_forward, comm_forward);
    force->pair->comm_reverse = std::max(force->pair->comm_reverse, comm_reverse);
    warn_of_swapped_types();
    neighbor->add_request(this, NeighConst::REQ_FULL);
  }

  double init_one(int, int) override { return potential().cutoff; }

  void compute(int energy_flag, int virial_flag) override {
    ev_init(energy_flag, virial_flag);
    const segnn::Atoms atoms = current_atoms();
    energies_.resize(atoms.owned);
    grades_.resize(atoms.owned + 1);  // never empty, since LAMMPS takes null for "has none"
    segnn::Results results{energies_.data(), grades_.data(), first_of(atom->f)};
    if (vflag_atom) results.atom_virials = first_of(vatom);
    step_->run(atoms, ghosts(), comm->nthreads, results);
    tally(results);
    watch(results);
  }

  // For `fix pair`.
  void* extract_peratom(const char* name, int& columns) override {
    if (std::strcmp(name, "grade")) refuse("has only `grade` for each atom");
    if (step_ && !potential().grade) refuse("was given a potential that has no grades");
    columns = 0;
    return grades_.data();
  }

  int pack_forward_comm(int count, int* atoms, double* buffer, int, int*) override {
    for (int n = 0; n < count; ++n) to_buffer(atoms[n], buffer + std::size_t(n) * comm_forward);
    return count * comm_forward;
  }

  void unpack_forward_comm(int count, int first, double* buffer) override {
    for (int n = 0; n < count; ++n) {
      std::memcpy(in_transit_->row(first + n), buffer + std::size_t(n) * comm_forward, row_bytes());
    }
  }

  int pack_reverse_comm(int count, int first, double* buffer) override {
    for (int n = 0; n < count; ++n) to_buffer(first + n, buffer + std::size_t(n) * comm_reverse);
    return count * comm_reverse;
  }

  void unpack_reverse_comm(int count, int* atoms, double* buffer) override {
    std::vector<float> received(potential().hidden.width());
    for (int n = 0; n < count; ++n) {
      std::memcpy(received.data(), buffer + std::size_t(n) * comm_reverse, row_bytes());
      float* row = in_transit_->row(atoms[n]);
      std::transform(received.begin(), received.end(), row, row, std::plus<float>());
    }
  }

 private:
  const segnn::Potential& potential() const { return step_->potential(); }
  std::size_t row_bytes() const { return sizeof(float) * potential().hidden.width(); }
  static double* first_of(double** rows) { return rows ? rows[0] : nullptr; }

  void to_buffer(int atom_number, double* place) const {
    std::memcpy(place, in_transit_->row(atom_number), row_bytes());
  }

  // LAMMPS then calls the four functions that pack and unpack.
  segnn::Ghosts ghosts() {
    const auto copy_from_owners = [this](segnn::FeatureTable& table) {
      in_transit_ = &table;
      comm->forward_comm(this);
    };
    const auto add_to_owners = [this](segnn::FeatureTable& table) {
      in_transit_ = &table;
      comm->reverse_comm(this);
    };
    return {copy_from_owners, add_to_owners};
  }

  // All ranks must call it.
  void refuse(const std::string& phrase) const { error->all(FLERR, "Pair style segnn " + phrase); }

  void warn(const std::string& text) const {
    if (comm->me == 0) error->warning(FLERR, "Pair style segnn: " + text);
  }

  // The first rank reads the file for all.
  void load(const std::string& name) {
    std::string bytes;
    int size = -1;
    if (comm->me == 0) {
      if (std::ifstream file{utils::get_potential_file_path(name), std::ios::binary}) {
        std::ostringstream content;
        content << file.rdbuf();
        bytes = content.str();
        size = static_cast<int>(std::min<std::size_t>(bytes.size(), MAXSMALLINT));
      }
    }
    MPI_Bcast(&size, 1, MPI_INT, 0, world);
    if (size < 0) refuse("cannot open " + name);
    bytes.resize(size);
    MPI_Bcast(bytes.data(), size, MPI_CHAR, 0, world);
    try {
      step_ = std::make_unique<segnn::Step>(segnn::WeightsFile(bytes));
    } catch (const std::runtime_error& problem) {
      refuse("cannot use " + name + ": it " + problem.what());
    }
  }

  int place_of(const std::string& symbol) const {
    const std::vector<std::string>& symbols = potential().symbols;
    const auto found = std::find(symbols.begin(), symbols.end(), symbol);
    if (found == symbols.end()) {
      std::string known;
      for (const std::string& each : symbols) known += " " + each;
      refuse("has no element " + symbol + "; the potential was trained on" + known);
    }
    return static_cast<int>(found - symbols.begin());
  }

  void set_all_pairs() {
    const int size = atom->ntypes + 1;
    if (!allocated) {
      memory->create(setflag, size, size, "pair:setflag");
      memory->create(cutsq, size, size, "pair:cutsq");
      allocated = 1;
    }
    std::fill_n(setflag[0], size * size, 1);
  }

  // Elements in the wrong order would give plausible numbers, but the masses give them away.
  void warn_of_swapped_types() const {
    const std::vector<double>& masses = potential().masses;
    for (int type = 1; atom->mass && type <= atom->ntypes; ++type) {
      const auto fits = [&](double mass) { return std::abs(atom->mass[type] - mass) < 0.1; };
      const auto other = std::find_if(masses.begin(), masses.end(), fits);
      if (other == masses.end() || fits(masses[element_of_type_[type]])) continue;
      warn("type " + std::to_string(type) + " has the mass of " +
           potential().symbols[other - masses.begin()] + ", but pair_coeff makes it " +
           potential().symbols[element_of_type_[type]]);
    }
  }

  segnn::Atoms current_atoms() {
    const int owned = atom->nlocal;
    const int with_ghosts = owned + atom->nghost;
    if (list->inum != owned) error->one(FLERR, "Pair style segnn must compute all atoms");
    elements_.resize(with_ghosts);
    for (int n = 0; n < with_ghosts; ++n) elements_[n] = element_of_type_[atom->type[n]];
    candidates_.resize(owned);
    for (int n = 0; n < owned; ++n)
      candidates_[n] = {list->firstneigh[n], nullptr, list->numneigh[n]};
    return {owned,   with_ghosts, first_of(atom->x), elements_.data(), candidates_.data(),
            nullptr, NEIGHMASK};
  }

  void tally(const segnn::Results& results) {
    const double share_of_shift = potential().shift / static_cast<double>(atom->natoms);
    double total = 0;
    for (int n = 0; n < atom->nlocal; ++n) {
      total += energies_[n] + share_of_shift;
      if (eflag_atom) eatom[n] += energies_[n] + share_of_shift;
    }
    if (!std::isfinite(total + results.virial[0] + results.virial[1] + results.virial[2])) {
      error->one(FLERR, "Pair style segnn has no finite result; are two atoms in one place?");
    }
    if (eflag_global) eng_vdwl += total;
    for (int part = 0; vflag_global && part < 6; ++part) virial[part] += results.virial[part];
  }

  // Each warning comes once.
  void watch(const segnn::Results& results) {
    double own[2] = {0, results.contact[0] >= 0 ? 1.0 : 0.0};
    for (int n = 0; n < atom->nlocal; ++n) own[0] = std::max(own[0], grades_[n]);
    double of_all[2];
    MPI_Allreduce(own, of_all, 2, MPI_DOUBLE, MPI_MAX, world);
    const auto [grade, has_contact] = of_all;
    highest_grade_ = comm->me == 0 ? grade : 0;  // since `compute pair` adds up the ranks
    const std::string when = "at step " + std::to_string(update->ntimestep);
    if (potential().grade && grade > potential().grade->high() &&
        !std::exchange(has_warned_of_grade_, true)) {
      warn(when + " the model extrapolates, with a grade of " + std::to_string(grade) +
           "; check such frames with DFT. This is said only once");
    }
    if (has_contact && !std::exchange(has_warned_of_contact_, true)) {
      warn(when + " a pair is closer than any in training, where the model only repels");
    }
  }

  std::unique_ptr<segnn::Step> step_;
  std::vector<int> element_of_type_;
  std::vector<std::int32_t> elements_;
  std::vector<segnn::Candidates> candidates_;
  std::vector<double> energies_;
  std::vector<double> grades_{0};
  segnn::FeatureTable* in_transit_ = nullptr;
  double highest_grade_ = 0;
  bool has_warned_of_grade_ = false;
  bool has_warned_of_contact_ = false;
};

}  // namespace LAMMPS_NS
