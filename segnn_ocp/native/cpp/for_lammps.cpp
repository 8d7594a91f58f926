// What LAMMPS's `plugin load` calls.

#include "pair_segnn.hpp"

namespace {

// It is laid out as `lammpsplugin_t`, whose header an installed LAMMPS does not have.
struct Plugin {
  const char* lammps_version;
  const char* kind;
  const char* name;
  const char* description;
  const char* author;
  LAMMPS_NS::Pair* (*create)(LAMMPS_NS::LAMMPS*);
  void* handle;
};

LAMMPS_NS::Pair* create(LAMMPS_NS::LAMMPS* lmp) { return new LAMMPS_NS::PairSegnn(lmp); }

}  // namespace

extern "C" [[gnu::visibility("default")]] void lammpsplugin_init(void* lmp, void* handle,
                                                                 void* register_plugin) {
  Plugin plugin{SEGNN_LAMMPS_VERSION, "pair", "segnn", "SEGNN potentials",
                "segnn-ocp",          create, handle};
  reinterpret_cast<void (*)(Plugin*, void*)>(register_plugin)(&plugin, lmp);
}
