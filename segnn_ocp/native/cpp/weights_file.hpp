// Reads what weights_file.py writes. docs/formats.md describes the format.
#pragma once

#include <cstdint>
#include <cstring>
#include <map>
#include <sstream>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

namespace segnn {

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "the weights are stored little-endian");

struct Array {
  int rows = 0;
  int columns = 0;
  std::vector<double> values;

  double at(int row, int column) const { return values[row * columns + column]; }
};

// Its errors are phrases that follow the file's name.
class WeightsFile {
 public:
  static constexpr std::string_view kSignature = "SEGNNPOT";
  static constexpr std::uint32_t kVersion = 1;

  explicit WeightsFile(std::string_view bytes) : unread_(bytes) {
    if (bytes.substr(0, kSignature.size()) != kSignature) {
      throw std::runtime_error("is not a file from `segnn-ocp export --lammps`");
    }
    take(kSignature.size());
    if (const auto version = take_number(); version > kVersion) {
      throw std::runtime_error("has format version " + std::to_string(version) +
                               ", which needs the plugin of a later release");
    } else if (version == 0) {
      throw damaged();
    }
    if (const auto checksum = take_number(); checksum != crc32(unread_)) throw damaged();
    std::istringstream words(take_text());
    for (std::string symbol; words >> symbol;) symbols_.push_back(symbol);
    while (!unread_.empty()) {
      const std::string name = take_text();
      arrays_[name] = take_array();
    }
  }

  const std::vector<std::string>& symbols() const { return symbols_; }
  int element_count() const { return static_cast<int>(symbols_.size()); }
  bool has(const std::string& name) const { return arrays_.count(name) > 0; }

  const Array& array(const std::string& name, int rows, int columns) const {
    const auto found = arrays_.find(name);
    if (found == arrays_.end() || found->second.rows != rows || found->second.columns != columns) {
      throw std::runtime_error("has no " + name + " of the right size");
    }
    return found->second;
  }

  double number(const std::string& name) const { return array(name, 1, 1).at(0, 0); }

  int count(const std::string& name) const {
    const double value = number(name);
    if (!(value >= 0 && value <= kLongestSide)) throw damaged();
    return static_cast<int>(value);
  }

 private:
  static constexpr int kLongestSide = 40'000;  // so that an array's size fits an int

  static std::runtime_error damaged() {
    return std::runtime_error("is damaged or incomplete; copy or export it again");
  }

  static std::uint32_t crc32(std::string_view bytes) {
    std::uint32_t crc = ~0u;
    for (const unsigned char byte : bytes) {
      crc ^= byte;
      for (int bit = 0; bit < 8; ++bit) crc = (crc >> 1) ^ (0xEDB88320u * (crc & 1));
    }
    return ~crc;
  }

  std::string_view take(std::size_t size) {
    if (size > unread_.size()) throw damaged();
    const std::string_view taken = unread_.substr(0, size);
    unread_.remove_prefix(size);
    return taken;
  }

  std::uint32_t take_number() {
    std::uint32_t number;
    std::memcpy(&number, take(sizeof(number)).data(), sizeof(number));
    return number;
  }

  std::string take_text() { return std::string(take(take_number())); }

  Array take_array() {
    const std::uint32_t rows = take_number();
    const std::uint32_t columns = take_number();
    if (rows > kLongestSide || columns > kLongestSide) throw damaged();
    const std::string_view bytes = take(sizeof(double) * rows * columns);
    Array array{static_cast<int>(rows), static_cast<int>(columns),
                std::vector<double>(rows * columns)};
    if (!bytes.empty()) std::memcpy(array.values.data(), bytes.data(), bytes.size());
    return array;
  }

  std::string_view unread_;
  std::vector<std::string> symbols_;
  std::map<std::string, Array> arrays_;
};

}  // namespace segnn
