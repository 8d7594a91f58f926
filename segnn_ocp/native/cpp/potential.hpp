// All parts of a trained potential. Nothing in it changes during a step.
#pragma once

#include <memory>
#include <optional>
#include <stdexcept>
#include <string>
#include <vector>

#include "density.hpp"
#include "features.hpp"
#include "grade.hpp"
#include "layer.hpp"
#include "readout.hpp"
#include "repulsion.hpp"
#include "weights_file.hpp"

namespace segnn {

struct Potential {
  std::vector<std::string> symbols;
  double cutoff;
  double message_cutoff;
  double shift;                    // of a whole system's energy; the caller adds it
  std::vector<double> references;  // for each element
  std::vector<double> masses;
  Space hidden;
  RepulsiveCore core;
  Density density;
  std::vector<Layer> layers;
  std::unique_ptr<Readout> readout;
  std::optional<Grade> grade;

  explicit Potential(const WeightsFile& file)
      : symbols(checked(file).symbols()),
        cutoff(file.number("cutoff")),
        message_cutoff(file.number("message_cutoff")),
        shift(file.number("shift")),
        references(file.array("references", 1, file.element_count()).values),
        masses(file.array("masses", 1, file.element_count()).values),
        hidden{file.count("scalars"), file.count("vectors")},
        core(file),
        density(file, hidden),
        readout(readout_of(file, hidden)) {
    for (int depth = 0; depth < file.count("layers"); ++depth) {
      layers.emplace_back(file, "layer." + std::to_string(depth), hidden);
    }
    if (file.has("grade.means")) grade.emplace(file, hidden);
  }

 private:
  static const WeightsFile& checked(const WeightsFile& file) {
    if (file.element_count() < 1 || file.element_count() > kMostElements) {
      throw std::runtime_error("has no usable list of elements");
    }
    if (file.count("density.order") != kOrder) {
      throw std::runtime_error("has a density of order " +
                               std::to_string(file.count("density.order")) +
                               ", but this plugin was built for " + std::to_string(kOrder) +
                               "; load the plugin that was exported with it");
    }
    return file;
  }
};

}  // namespace segnn
