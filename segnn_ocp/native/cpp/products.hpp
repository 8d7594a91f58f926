// Matrix products, which are most of the work. Each keeps a tile of its sums in registers.
#pragma once

#include <vector>

#include "pack.hpp"
#include "weights_file.hpp"

namespace segnn {

constexpr bool kHas32Registers = kLanes == 16;

// Weights from `inputs` channels to `outputs` channels, which all atoms share.
class Matrix {
 public:
  Matrix() = default;

  Matrix(const Array& array, int first_row, int inputs)
      : inputs_(inputs),
        outputs_(array.columns),
        by_input_(inputs * outputs_),
        by_output_(inputs * outputs_) {
    for (int input = 0; input < inputs_; ++input) {
      for (int output = 0; output < outputs_; ++output) {
        const auto weight = static_cast<float>(array.at(first_row + input, output));
        by_input_[input * outputs_ + output] = weight;
        by_output_[output * inputs_ + input] = weight;
      }
    }
  }

  explicit Matrix(const Array& array) : Matrix(array, 0, array.rows) {}

  int inputs() const { return inputs_; }
  int outputs() const { return outputs_; }

  void forward(const Pack* in, Pack* out) const {
    multiply<false>(by_input_.data(), in, inputs_, out, outputs_);
  }

  void add_forward(const Pack* in, Pack* out) const {
    multiply<true>(by_input_.data(), in, inputs_, out, outputs_);
  }

  // From the gradient of the outputs to that of the inputs.
  void backward(const Pack* d_out, Pack* d_in) const {
    multiply<false>(by_output_.data(), d_out, outputs_, d_in, inputs_);
  }

  void add_backward(const Pack* d_out, Pack* d_in) const {
    multiply<true>(by_output_.data(), d_out, outputs_, d_in, inputs_);
  }

 private:
  // `Tile` outputs at a time, and what is left of them in ever smaller tiles.
  template <bool Adds, int Tile = kHas32Registers ? 16 : 12>
  static void multiply(const float* weights, const Pack* in, int inputs, Pack* out, int outputs,
                       int first = 0) {
    for (; first + Tile <= outputs; first += Tile) {
      Pack sums[Tile];
      for (int n = 0; n < Tile; ++n) sums[n] = Adds ? out[first + n] : Pack{};
      for (int input = 0; input < inputs; ++input) {
        const float* row = weights + input * outputs + first;
#pragma GCC unroll 16
        for (int n = 0; n < Tile; ++n) sums[n] += row[n] * in[input];
      }
      for (int n = 0; n < Tile; ++n) out[first + n] = sums[n];
    }
    if constexpr (Tile > 1) {
      constexpr int smaller = Tile > 4 ? Tile - 4 : 1;
      if (first < outputs) multiply<Adds, smaller>(weights, in, inputs, out, outputs, first);
    }
  }

  int inputs_ = 0;
  int outputs_ = 0;
  std::vector<float> by_input_;
  std::vector<float> by_output_;
};

// A row of weights for each element.
class ElementTable {
 public:
  explicit ElementTable(const Array& array)
      : width_(array.columns), values_(array.values.begin(), array.values.end()) {}

  const float* row(int element) const { return values_.data() + element * width_; }

  // Gives each lane the row of its element.
  void look_up(IntPack elements, Packs& out) const {
    out.resize(width_);
    for_each_element(elements, [&](int element, IntPack is_it) {
      const float* values = row(element);
      for (int n = 0; n < width_; ++n) out[n] = is_it ? filled(values[n]) : out[n];
    });
  }

 private:
  int width_;
  std::vector<float> values_;
};

// A matrix that each atom has for itself.
struct View {
  const Pack* values;
  int rows;
  int columns;
  int row_step = columns;
  int column_step = 1;

  const Pack& at(int row, int column) const {
    return values[row * row_step + column * column_step];
  }
  View transposed() const { return {values, columns, rows, column_step, row_step}; }
};

template <int Rows, int Columns>
void multiply_rows(const View& left, const View& right, Pack* out, int row, int column) {
  for (; column + Columns <= right.columns; column += Columns) {
    Pack sums[Rows][Columns] = {};
    for (int inner = 0; inner < left.columns; ++inner) {
#pragma GCC unroll 8
      for (int r = 0; r < Rows; ++r) {
#pragma GCC unroll 8
        for (int c = 0; c < Columns; ++c) {
          sums[r][c] += left.at(row + r, inner) * right.at(inner, column + c);
        }
      }
    }
    for (int r = 0; r < Rows; ++r) {
      for (int c = 0; c < Columns; ++c) out[(row + r) * right.columns + column + c] = sums[r][c];
    }
  }
  if constexpr (Columns > 1) multiply_rows<Rows, 1>(left, right, out, row, column);
}

// out[left.rows][right.columns] = left right
template <int Rows = kHas32Registers ? 5 : 3>
void multiply(const View& left, const View& right, Pack* out, int row = 0) {
  for (; row + Rows <= left.rows; row += Rows) {
    multiply_rows<Rows, kHas32Registers ? 4 : 3>(left, right, out, row, 0);
  }
  if constexpr (Rows > 1) multiply<Rows - 1>(left, right, out, row);
}

}  // namespace segnn
