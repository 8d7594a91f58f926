// The functions that step.py calls. None lets an exception out: each writes its text to `error`.

#include <cstdint>
#include <cstdio>
#include <exception>
#include <vector>

#include "step.hpp"

namespace {

constexpr int kErrorSize = 256;

struct Handle {
  segnn::Step step;
  std::vector<segnn::Candidates> candidates;
};

}  // namespace

// `_Call` in step.py has the same fields.
struct Call {
  std::int32_t atom_count;
  std::int32_t threads;
  const double* positions;
  const double* cell;
  const std::int32_t* elements;
  const std::int64_t* first_candidates;  // [atom_count + 1]
  const std::int32_t* senders;
  const std::int32_t* shifts;
  double* energies;
  double* grades;
  double* forces;
  double virial[6];
  double shortest_distance;
  std::int32_t contact[2];
  char error[kErrorSize];
};

#pragma GCC visibility push(default)
extern "C" {

void* segnn_open(const char* weights, std::size_t size, char* error) {
  try {
    return new Handle{segnn::Step(segnn::WeightsFile({weights, size})), {}};
  } catch (const std::exception& failure) {
    std::snprintf(error, kErrorSize, "%s", failure.what());
    return nullptr;
  }
}

void segnn_close(void* handle) { delete static_cast<Handle*>(handle); }

bool segnn_run(void* handle, Call* call) {
  try {
    auto& [step, candidates] = *static_cast<Handle*>(handle);
    candidates.resize(call->atom_count);
    for (int atom = 0; atom < call->atom_count; ++atom) {
      const std::int64_t first = call->first_candidates[atom];
      candidates[atom] = {call->senders + first, call->shifts ? call->shifts + 3 * first : nullptr,
                          static_cast<int>(call->first_candidates[atom + 1] - first)};
    }
    const segnn::Atoms atoms{call->atom_count, call->atom_count,  call->positions,
                             call->elements,   candidates.data(), call->cell};
    std::fill_n(call->forces, 3L * call->atom_count, 0.0);
    segnn::Results results{call->energies, call->grades, call->forces};
    step.run(atoms, segnn::Ghosts{}, call->threads, results);
    std::copy(results.virial.begin(), results.virial.end(), call->virial);
    std::copy(results.contact.begin(), results.contact.end(), call->contact);
    call->shortest_distance = results.shortest_distance;
    return true;
  } catch (const std::exception& failure) {
    std::snprintf(call->error, kErrorSize, "%s", failure.what());
    return false;
  }
}

}  // extern "C"
#pragma GCC visibility pop
