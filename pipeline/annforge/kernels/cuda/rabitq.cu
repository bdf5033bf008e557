// Rotations, and RaBitQ's encoding and scan. kernels/rabitq.py describes the codes.

constexpr float TINY = 1e-37f, ROOT_OF_HALF = 0.70710678f;

// Pairs of values that are `gap` apart become their sums and differences. A `run` of such pairs
// lies side by side.
__device__ inline void butterflies(float* values, int pairs, int run, int gap) {
  for (int pair = lane(); pair < pairs; pair += WARP) {
    float* low = values + pair / run * 2 * run + pair % run;
    float a = low[0], b = low[gap];
    low[0] = (a + b) * ROOT_OF_HALF, low[gap] = (a - b) * ROOT_OF_HALF;
  }
  __syncwarp();
}

// A warp per row, which it turns where the result goes. Each step undoes itself.
template <typename Value>
__global__ void rotate(const Value* vectors, i64 rows, int dim, const float* origins,
                       const int* labels, const float* signs, int rounds, bool inverse, int window,
                       float* out) {
  i64 number = warp_number();
  if (number >= rows) return;
  float* row = out + number * dim;
  for (int j = lane(); j < dim; j += WARP) {
    row[j] = (float)vectors[number * dim + j] - origins[(i64)labels[number] * dim + j];
  }
  __syncwarp();
  for (int done = 0; done < 3 * rounds; done++) {
    int step = inverse ? 3 * rounds - 1 - done : done, turn = step / 3;
    if (step % 3 == 0) {
      for (int j = lane(); j < dim; j += WARP) row[j] *= signs[turn * dim + j];
      __syncwarp();
    } else if (step % 3 == 1) {
      for (int gap = 1; gap < window; gap *= 2) {
        butterflies(row + turn % 2 * (dim - window), window / 2, gap, gap);
      }
    } else if (window < dim) {
      butterflies(row, dim / 2, dim / 2, dim - dim / 2);
    }
  }
}

// A warp per row. Its lanes share out the values to measure them, and then the bytes of the code.
__global__ void rabitq_encode(const float* residuals, i64 rows, int dim, int bits, float reach,
                              const float* ratios, int tries, int sign_bytes, int extra_bytes,
                              u8* codes, float* factors) {
  i64 number = warp_number();
  if (number >= rows) return;
  const float* row = residuals + number * dim;
  float largest = TINY, total = 0, square = 0;
  for (int j = lane(); j < dim; j += WARP) largest = fmaxf(largest, fabsf(row[j]));
  for (int step = WARP / 2; step > 0; step /= 2) {
    largest = fmaxf(largest, __shfl_xor_sync(ALL, largest, step));
  }
  float unit = 1 / largest;
  for (int j = lane(); j < dim; j += WARP) {
    float size = fabsf(row[j]) * unit;
    total += size, square += size * size;
  }
  total = team_sum(total), square = team_sum(square);

  int extra = bits - 1, top = (1 << extra) - 1;
  auto level = [=](int j, float fineness) {
    return (int)fminf(fabsf(row[j]) * unit * fineness, (float)top);
  };
  float usual = (top + 1) / fmaxf(fminf(1.f, reach * sqrtf(square / dim)), TINY);
  float along = total / 2, finest = 0, best = 0;
  for (int tried = 0; extra && tried < tries; tried++) {
    float fineness = usual / ratios[tried], product = 0, length = 0;
    for (int j = lane(); j < dim; j += WARP) {
      float value = level(j, fineness) + 0.5f;
      product += value * (fabsf(row[j]) * unit), length += value * value;
    }
    product = team_sum(product), length = team_sum(length);
    if (product * product > best * length) {
      along = product, finest = fineness, best = product * product / length;
    }
  }

  for (int byte = lane(); byte < sign_bytes + extra_bytes; byte += WARP) {
    int packed = 0;
    for (int bit = 0; bit < 8; bit++) {
      int place = 8 * (byte - sign_bytes) + bit, j = place < 0 ? 8 * byte + bit : place / extra;
      if (j >= dim) break;
      if (place < 0) {
        packed |= (row[j] > 0) << bit;
      } else {
        int field = row[j] > 0 ? level(j, finest) : top - level(j, finest);
        packed |= (field >> place % extra & 1) << bit;
      }
    }
    codes[number * (sign_bytes + extra_bytes) + byte] = packed;
  }
  if (lane() == 0) {
    factors[3 * number] = largest * sqrtf(square);
    factors[3 * number + 1] = largest * (square / fmaxf(along, TINY));
    factors[3 * number + 2] = largest * (square / fmaxf(total, TINY));
  }
}

// A block per query, and a thread per entry.
__global__ void scan_rabitq(const i64* offsets, const i64* entry_ids, const u8* signs,
                            const u8* extra, const double* scales, const double* biases, int bits,
                            const float* centroids, const float* queries, int dim,
                            const double* probe_costs, const i64* probes, int n_probes,
                            double least, const u32* allowed, double* costs, i64* ids, int k) {
  i64 number = blockIdx.x;
  const float* query = queries + number * dim;
  float levels = 1 << (bits - 1);
  Results best(costs, ids, k, number);
  for (i64 probe = number * n_probes; probe < (number + 1) * n_probes; probe++) {
    i64 label = probes[probe], stop = offsets[label + 1];
    const float* centroid = centroids + label * dim;
    for (i64 base = offsets[label]; base < stop; base += THREADS) {
      i64 entry = min(base + threadIdx.x, stop - 1);
      bool wanted = base + threadIdx.x < stop && permits(allowed, entry_ids[entry]);
      float product = 0;
      for (int j = 0; wanted && j < dim; j++) {
        float value = signs[entry * ((dim + 7) / 8) + j / 8] >> j % 8 & 1 ? 0.5f : 0.5f - levels;
        product += (query[j] - centroid[j]) * (bits > 1 ? value + extra[entry * dim + j] : value);
      }
      double cost = probe_costs[probe] + (biases[entry] + scales[entry] * product);
      Result result{cost < least ? least : cost, entry_ids[entry]};
      push_in_turn(best, result, wanted && result.cost <= best.worst());
    }
  }
}
