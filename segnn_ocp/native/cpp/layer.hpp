// A SEGNN layer, as in nn/layers.py: messages from near neighbours, and then an update.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "atoms.hpp"
#include "dot_products.hpp"
#include "edges.hpp"
#include "features.hpp"
#include "pack.hpp"
#include "steerable.hpp"
#include "weights_file.hpp"

namespace segnn {

// The edges that carry messages, with the atoms' own attribute and the gradients of both.
struct Neighborhood {
  Edges edges;
  std::vector<EdgeGradient> gradients;
  Vector3 attribute;  // the smooth mean of the edges' directions
  Vector3 d_attribute;

  void find(const Atoms& atoms, const Block& block, double cutoff, const RepulsiveCore& core) {
    edges.find(atoms, block, cutoff, core);
    gradients.assign(edges.size(), EdgeGradient{});
    cutoff_ = static_cast<float>(cutoff);
    attribute = Vector3{};
    d_attribute = Vector3{};
    count_ = Pack{};
    for (int n = 0; n < edges.size(); ++n) {
      const Pack weight = envelope(n).value;
      count_ += weight;
      for (int axis = 0; axis < 3; ++axis) attribute[axis] += weight * edges[n].direction[axis];
    }
    per_count_ = 1.0f / square_root(1.0f + count_ * count_);
    for (Pack& component : attribute) component *= per_count_;
  }

  Pack coordination() const { return count_; }
  Envelope envelope(int n) const { return Envelope(edges[n].length, cutoff_); }

  void add_forces(const Block& block, Results& results) {
    const Pack d_count = -dot(d_attribute, attribute) * count_ * per_count_ * per_count_;
    for (int n = 0; n < edges.size(); ++n) {
      const Envelope weight = envelope(n);
      const Pack d_weight = dot(d_attribute, edges[n].direction) * per_count_ + d_count;
      gradients[n].d_length += d_weight * weight.slope;
      for (int axis = 0; axis < 3; ++axis) {
        gradients[n].d_direction[axis] += d_attribute[axis] * weight.value * per_count_;
      }
    }
    edges.add_forces(block, gradients, results);
  }

 private:
  float cutoff_ = 0;
  Pack count_;  // the sum of the edges' weights
  Pack per_count_;
};

// Describes an edge's length, as in models/radial.py.
class Gaussians {
 public:
  explicit Gaussians(const WeightsFile& file)
      : count_(file.count("gaussians")),
        spacing_(static_cast<float>(file.number("message_cutoff") / std::max(count_ - 1, 1))),
        per_width_(static_cast<float>(count_ / file.number("message_cutoff"))) {}

  int count() const { return count_; }

  void forward(Pack length, Pack* out) const {
    for (int n = 0; n < count_; ++n) {
      const Pack offset = in_widths(length, n);
      out[n] = exponential(-0.5f * at_most(offset * offset, 50));
    }
  }

  Pack backward(Pack length, const Pack* out, const Pack* d_out) const {
    Pack d_length{};
    for (int n = 0; n < count_; ++n) d_length -= d_out[n] * out[n] * in_widths(length, n);
    return d_length * per_width_;
  }

 private:
  Pack in_widths(Pack length, int n) const { return (length - n * spacing_) * per_width_; }

  int count_;
  float spacing_;
  float per_width_;
};

class Layer {
 public:
  struct MessageTape {
    Features in;  // the sender's scalars and the Gaussians; the receiver's and sender's vectors
    GatedLinear::Tape first;
    GatedLinear::Tape second;
  };

  struct Tape {
    std::vector<MessageTape> messages;
    Features own;
    Packs offsets;    // what its scalars add to each of its messages; later their gradient
    Features sender;  // later its gradient, as are the next two
    Features summed;
    Features update_in;
    DotProducts::Tape dot_products;
    SteerableMlp::Tape update;
    Features d_message, d_hidden, d_in, d_own;
  };

  Layer(const WeightsFile& file, const std::string& name, Space hidden)
      : hidden_(hidden),
        update_in_{2 * hidden.scalars + count_of_products(file), 2 * hidden.vectors},
        gaussians_(file),
        before_sender_{0, hidden.vectors},
        message_in_{hidden.scalars + gaussians_.count(), 2 * hidden.vectors},
        receiver_(file.array(name + ".message.receiver", hidden.scalars,
                             hidden.scalars + 2 * hidden.vectors)),
        first_(file, name + ".message.0", message_in_, hidden),
        second_(file, name + ".message.1", hidden, hidden),
        update_(file, name + ".update", update_in_, hidden, hidden) {
    if (const int count = count_of_products(file)) {
      dot_products_.emplace(file, name + ".dot_products", update_in_.vectors, count);
    }
  }

  void forward(const Block& block, const Neighborhood& around, const FeatureTable& features,
               Tape& tape, Features& out) const {
    features.read(block.atoms, tape.own);
    tape.offsets.resize(receiver_.outputs());
    receiver_.forward(tape.own.scalars(), tape.offsets.data());
    tape.summed.set_zero(hidden_);
    if (static_cast<int>(tape.messages.size()) < around.edges.size()) {
      tape.messages.resize(around.edges.size());
    }
    for (int n = 0; n < around.edges.size(); ++n) {
      const Edge& edge = around.edges[n];
      MessageTape& message = tape.messages[n];
      features.read(edge.senders, tape.sender);
      message.in.resize(message_in_);
      message.in.set_vectors({}, tape.own);
      message.in.set_part(before_sender_, tape.sender);
      gaussians_.forward(edge.length, message.in.scalars() + hidden_.scalars);
      const Features& hidden =
          first_.forward(message.in, edge.direction, message.first, tape.offsets.data());
      tape.summed.add(second_.forward(hidden, edge.direction, message.second),
                      around.envelope(n).value);
    }
    tape.update_in.resize(update_in_);
    tape.update_in.set_part({}, tape.own);
    tape.update_in.set_part(hidden_, tape.summed);
    if (dot_products_) dot_products_->forward(tape.update_in, tape.dot_products);
    update_.forward(tape.update_in, around.attribute, tape.update, out);
    out.add(tape.own);
  }

  // Adds to the gradients of the edges, and of the features of the block and its senders.
  void backward(const Block& block, Neighborhood& around, Tape& tape, const Features& d_out,
                FeatureTable& d_features) const {
    add_to(around.d_attribute,
           update_.backward(tape.update_in, around.attribute, tape.update, d_out, tape.d_in));
    if (dot_products_) dot_products_->backward(tape.dot_products, tape.d_in);
    tape.d_own = d_out;
    tape.d_in.add_part_to({}, tape.d_own);
    Features& d_summed = tape.summed;
    d_summed.set_zero(hidden_);
    tape.d_in.add_part_to(hidden_, d_summed);
    Packs& d_offsets = tape.offsets;
    d_offsets.assign(d_offsets.size(), Pack{});
    for (int n = 0; n < around.edges.size(); ++n) {
      backward_through_message(around, n, tape, d_summed);
      first_.add_gradient_of_offsets(tape.messages[n].first, d_offsets.data());
      tape.d_in.add_vectors_to({}, tape.d_own);
      Features& d_sender = tape.sender;
      d_sender.set_zero(hidden_);
      tape.d_in.add_part_to(before_sender_, d_sender);
      d_features.add(around.edges[n].senders, block.size, d_sender);
    }
    receiver_.add_backward(d_offsets.data(), tape.d_own.scalars());
    d_features.add(block.atoms, block.size, tape.d_own);
  }

 private:
  static int count_of_products(const WeightsFile& file) {
    return file.has("dot_products") ? file.count("dot_products") : 0;
  }

  // Leaves the gradient of the message's input in `tape.d_in`.
  void backward_through_message(Neighborhood& around, int n, Tape& tape,
                                const Features& d_summed) const {
    const Edge& edge = around.edges[n];
    const Envelope weight = around.envelope(n);
    EdgeGradient& gradient = around.gradients[n];
    MessageTape& message = tape.messages[n];
    tape.d_message.resize(hidden_);
    Pack d_weight{};
    for (int k = 0; k < hidden_.width(); ++k) {
      d_weight += d_summed.all()[k] * message.second.out.all()[k];
      tape.d_message.all()[k] = d_summed.all()[k] * weight.value;
    }
    add_to(gradient.d_direction, second_.backward(message.first.out, edge.direction, message.second,
                                                  tape.d_message, tape.d_hidden));
    add_to(gradient.d_direction,
           first_.backward(message.in, edge.direction, message.first, tape.d_hidden, tape.d_in));
    gradient.d_length += d_weight * weight.slope +
                         gaussians_.backward(edge.length, message.in.scalars() + hidden_.scalars,
                                             tape.d_in.scalars() + hidden_.scalars);
  }

  Space hidden_;
  Space update_in_;  // the atom's features, its summed messages, and any dot products
  Gaussians gaussians_;
  Space before_sender_;
  Space message_in_;
  Matrix receiver_;
  GatedLinear first_;
  GatedLinear second_;
  SteerableMlp update_;
  std::optional<DotProducts> dot_products_;
};

}  // namespace segnn
