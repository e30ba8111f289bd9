// Runs a TorchScript file from `premov export` as a device would: 10 ms of EEG at a time.
//
//     ./decode decoder.pt < eeg.f32 > rows.csv
//
// The input is float32 volts, one sample after another, each with every channel in the order of
// the decoder's `channels`. See docs/export.md.

#include <ATen/Parallel.h>
#include <torch/script.h>

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <vector>

void decode(torch::jit::Module& decoder) {
  const auto channels = decoder.attr("channels").toList();
  const double sfreq = decoder.attr("sfreq").toDouble();
  const double output_sfreq = decoder.attr("output_sfreq").toDouble();
  const bool for_device = decoder.hasattr("moving");  // only with experiment=device
  const int64_t n_channels = channels.size();
  const int64_t n_samples = std::max(1L, std::lround(0.01 * sfreq));

  std::fprintf(stderr, "Reading volts at %g Hz from", sfreq);
  for (const c10::IValue name : channels) std::fprintf(stderr, " %s", name.toStringRef().c_str());
  std::fprintf(stderr, "\n");
  std::printf("time_s");
  for (const c10::IValue name : decoder.attr("targets").toList())
    std::printf(",%s", name.toStringRef().c_str());
  std::printf(for_device ? ",valid,moving\n" : ",valid\n");

  decoder.run_method("reset");
  std::vector<float> samples(n_samples * n_channels);
  int64_t n_rows = 0;
  while (int64_t n = std::fread(samples.data(), n_channels * sizeof(float), n_samples, stdin)) {
    const auto chunk = torch::from_blob(samples.data(), {n, n_channels}).t();  // [channels, n]
    const auto rows = decoder.run_method("step", chunk).toTensor();  // [rows, targets], maybe none
    const auto valid = decoder.attr("valid").toTensor();
    for (int64_t i = 0; i < rows.size(0); ++i) {
      std::printf("%.4f", n_rows++ / output_sfreq);
      for (int64_t j = 0; j < rows.size(1); ++j) std::printf(",%.9g", rows[i][j].item<float>());
      std::printf(",%d", valid[i].item<bool>());
      if (for_device) std::printf(",%d", decoder.attr("moving").toTensor()[i].item<bool>());
      std::printf("\n");
    }
    std::fflush(stdout);  // or a pipe would hold the rows back
  }
}

int main(int argc, char** argv) {
  if (argc != 2) {
    std::fprintf(stderr, "Usage: %s decoder.pt < eeg.f32\n", argv[0]);
    return 2;
  }
  at::set_num_threads(1);  // a step is too small to share out
  torch::NoGradGuard no_grad;
  torch::jit::setGraphExecutorOptimize(false);  // optimising would stall the first steps
  try {
    auto decoder = torch::jit::load(argv[1]);
    decode(decoder);
  } catch (const c10::Error& error) {
    std::fprintf(stderr, "%s\n", error.what_without_backtrace());
    return 2;
  }
}
