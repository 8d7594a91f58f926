// One evaluation of a potential: the order of its passes, and how threads share them.
//
// Each pass goes through all blocks, since the next needs the neighbours' results. Only the
// features between the passes are kept for all atoms. What else a backward pass needs, it computes
// again, so memory grows slowly and a block's work stays in the cache.
#pragma once

#include <algorithm>
#include <functional>
#include <future>
#include <numeric>
#include <utility>
#include <vector>

#include "atoms.hpp"
#include "potential.hpp"

namespace segnn {

// How ghosts and their owners keep each other informed. Without ghosts there is nothing to do.
struct Ghosts {
  std::function<void(FeatureTable&)> copy_from_owners = [](FeatureTable&) {};
  std::function<void(FeatureTable&)> add_to_owners = [](FeatureTable&) {};
};

class Step {
 public:
  explicit Step(const WeightsFile& file) : potential_(file) {}

  const Potential& potential() const { return potential_; }

  // The results are the same to the last bit for the same count of threads.
  void run(const Atoms& atoms, const Ghosts& ghosts, int most_threads, Results& results) {
    const int last = std::max(static_cast<int>(potential_.layers.size()) - 1, 0);
    prepare(atoms, most_threads, last + 1, results);

    for_each_block(atoms, [&](Worker& worker, const Block& block) { embed(atoms, worker, block); });
    ghosts.copy_from_owners(features_[0]);
    order_by_message_counts();
    for (int depth = 0; depth < last; ++depth) {
      for_each_block(atoms, [&](Worker& worker, const Block& block) {
        layer_forward(atoms, worker, block, depth);
        features_[depth + 1].add(block.atoms, block.size, worker.features);
      });
      ghosts.copy_from_owners(features_[depth + 1]);
    }
    for (int depth = last; depth >= 0; --depth) {
      for_each_worker([&](int n) { workers_[n].d_table.set_zero(atoms.with_ghosts, hidden()); });
      for_each_block(atoms, [&](Worker& worker, const Block& block) {
        layer_forward(atoms, worker, block, depth);
        if (depth == last) {
          read_out(worker, block);
        } else {
          d_features_.read(block.atoms, worker.d_features);
        }
        layer_backward(worker, block, depth);
      });
      sum_gradients(atoms);
      ghosts.add_to_owners(d_features_);
    }
    for_each_block(
        atoms, [&](Worker& worker, const Block& block) { embed_backward(atoms, worker, block); });
    sum_results(atoms, results);
  }

 private:
  static constexpr int kFewestAtomsForAThread = 96;   // fewer take less time than starting it
  static constexpr double kMostBytesOfThreads = 1e9;  // each has a table for all atoms
  static constexpr int kSortedTogether = 16 * kLanes;

  // What one thread writes to.
  struct Worker {
    Results results{};
    std::vector<double> forces;  // for its `results`, unless it is the first
    std::vector<double> atom_virials;
    FeatureTable d_table;
    Features features;
    Features d_features;
    Edges edges;
    Density::Tape tape;
    std::vector<EdgeGradient> gradients;
    Density::Scratch density;
    Neighborhood around;
    Layer::Tape layer;
    Readout::Scratch readout;
    Grade::Scratch grade;
  };

  Space hidden() const { return potential_.hidden; }

  void prepare(const Atoms& atoms, int most_threads, int tables, const Results& results) {
    const double table_bytes = 4.0 * (atoms.with_ghosts + 1) * hidden().width();
    const double threads =
        std::min<double>({1.0 * most_threads, 1.0 * atoms.owned / kFewestAtomsForAThread,
                          1 + kMostBytesOfThreads / table_bytes});
    workers_.resize(std::max(static_cast<int>(threads), 1));
    for (Worker& worker : workers_) {
      worker.results =
          Results{results.energies, results.grades, results.forces, results.atom_virials};
      if (&worker == &workers_[0]) continue;
      worker.forces.assign(3L * atoms.with_ghosts, 0);
      worker.results.forces = worker.forces.data();
      worker.atom_virials.assign(results.atom_virials ? 6L * atoms.with_ghosts : 0, 0);
      if (results.atom_virials) worker.results.atom_virials = worker.atom_virials.data();
    }
    features_.resize(tables);
    for (FeatureTable& table : features_) table.set_zero(atoms.with_ghosts, hidden());
    order_.resize(atoms.owned);
    std::iota(order_.begin(), order_.end(), 0);
    message_counts_.resize(atoms.owned);
  }

  void embed(const Atoms& atoms, Worker& worker, const Block& block) {
    expand(atoms, worker, block);
    potential_.density.forward(block, worker.tape, worker.density, worker.features);
    features_[0].add(block.atoms, block.size, worker.features);
    const IntPack counts = worker.edges.count_within(potential_.message_cutoff);
    for (int lane = 0; lane < block.size; ++lane) message_counts_[block.atoms[lane]] = counts[lane];
  }

  // A block takes as long as its atom with the most messages, so like atoms go together. They move
  // only a little, since near atoms share their neighbours' place in the cache.
  void order_by_message_counts() {
    if (order_.size() <= kLanes) return;
    const auto has_fewer = [this](int a, int b) { return message_counts_[a] < message_counts_[b]; };
    for (std::size_t first = 0; first < order_.size(); first += kSortedTogether) {
      const std::size_t end = std::min(first + kSortedTogether, order_.size());
      std::stable_sort(order_.begin() + first, order_.begin() + end, has_fewer);
    }
  }

  void embed_backward(const Atoms& atoms, Worker& worker, const Block& block) {
    if (atoms.owned > kLanes) expand(atoms, worker, block);  // or its tape is still there
    d_features_.read(block.atoms, worker.d_features);
    worker.gradients.assign(worker.edges.size(), EdgeGradient{});
    potential_.density.backward(block, worker.edges, worker.tape, worker.d_features, worker.density,
                                worker.gradients);
    worker.edges.add_repulsion(block, potential_.core, worker.gradients, worker.results);
    worker.edges.add_forces(block, worker.gradients, worker.results);
  }

  void expand(const Atoms& atoms, Worker& worker, const Block& block) const {
    worker.edges.find(atoms, block, potential_.cutoff, potential_.core);
    potential_.density.expand(block, worker.edges, worker.tape, worker.density);
  }

  // A model with no layers passes its features on as they are.
  void layer_forward(const Atoms& atoms, Worker& worker, const Block& block, int depth) const {
    worker.around.find(atoms, block, potential_.message_cutoff, potential_.core);
    if (potential_.layers.empty()) {
      features_[0].read(block.atoms, worker.features);
    } else {
      potential_.layers[depth].forward(block, worker.around, features_[depth], worker.layer,
                                       worker.features);
    }
  }

  void layer_backward(Worker& worker, const Block& block, int depth) const {
    if (potential_.layers.empty()) {
      worker.d_table.add(block.atoms, block.size, worker.d_features);
    } else {
      potential_.layers[depth].backward(block, worker.around, worker.layer, worker.d_features,
                                        worker.d_table);
    }
    worker.around.add_forces(block, worker.results);
  }

  void read_out(Worker& worker, const Block& block) const {
    const Pack energies = potential_.readout->energy(worker.features, worker.around, worker.readout,
                                                     worker.d_features);
    for (int lane = 0; lane < block.size; ++lane) {
      worker.results.energies[block.atoms[lane]] =
          energies[lane] + potential_.references[block.elements[lane]];
    }
    if (!potential_.grade) return;
    const Pack grades = (*potential_.grade)(worker.features, worker.around.coordination(),
                                            block.elements, worker.grade);
    for (int lane = 0; lane < block.size; ++lane) {
      worker.results.grades[block.atoms[lane]] = grades[lane];
    }
  }

  void sum_gradients(const Atoms& atoms) {
    std::swap(d_features_, workers_[0].d_table);
    for_each_worker([&](int n) {
      const auto [first, end] = share_of(n, atoms.with_ghosts);
      for (std::size_t other = 1; other < workers_.size(); ++other) {
        const FeatureTable& table = workers_[other].d_table;
        std::transform(table.row(first), table.row(end), d_features_.row(first),
                       d_features_.row(first), std::plus<float>());
      }
    });
  }

  void sum_results(const Atoms& atoms, Results& results) const {
    for (const Worker& worker : workers_) {
      if (&worker != &workers_[0]) {
        for (long n = 0; n < 3L * atoms.with_ghosts; ++n) results.forces[n] += worker.forces[n];
        for (std::size_t n = 0; n < worker.atom_virials.size(); ++n) {
          results.atom_virials[n] += worker.atom_virials[n];
        }
      }
      const Results& part = worker.results;
      for (int n = 0; n < 6; ++n) results.virial[n] += part.virial[n];
      results.shortest_distance = std::min(results.shortest_distance, part.shortest_distance);
      if (results.contact[0] < 0) results.contact = part.contact;
    }
  }

  std::pair<int, int> share_of(int worker, long count) const {
    const auto workers = static_cast<long>(workers_.size());
    return {count * worker / workers, count * (worker + 1) / workers};
  }

  template <class Work>
  void for_each_block(const Atoms& atoms, Work work) {
    for_each_worker([&](int n) {
      const auto [first, end] = share_of(n, (atoms.owned + kLanes - 1) / kLanes);
      for (int number = first; number < end; ++number)
        work(workers_[n], Block(atoms, order_, number));
    });
  }

  // No thread outlives the call, so the process may fork between steps.
  template <class Work>
  void for_each_worker(Work work) {
    std::vector<std::future<void>> others;
    for (int n = 1; n < static_cast<int>(workers_.size()); ++n) {
      others.push_back(std::async(std::launch::async, work, n));
    }
    work(0);
    for (std::future<void>& other : others) other.get();
  }

  Potential potential_;
  std::vector<Worker> workers_;
  std::vector<FeatureTable> features_;  // the input of each layer
  FeatureTable d_features_;             // of the input of the layer that was last passed backward
  std::vector<int> order_;              // in which the owned atoms form blocks
  std::vector<int> message_counts_;     // of the owned atoms
};

}  // namespace segnn
