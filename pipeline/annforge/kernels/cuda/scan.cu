// Scoring the product-quantized entries of the lists that each query probes. A block per query.

constexpr int HELD = 256 / WARP;  // codewords that a lane scores
constexpr float LEAST_MAGNITUDE = 3.4526698e-4f;  // as in arrays.py

__device__ inline bool among(const i64* probes, int count, int list) {
  for (int at = 0; at < count; at++) {
    if (probes[at] == list) return true;
  }
  return false;
}

__device__ inline float warp_min(float value) {
  for (int step = WARP / 2; step > 0; step /= 2) {
    value = fminf(value, __shfl_xor_sync(ALL, value, step));
  }
  return value;
}

__device__ inline void store_cost(float* out, float cost) { *out = cost; }
__device__ inline void store_cost(__half* out, float cost) { *out = __float2half(cost); }
__device__ inline void store_cost(u8* out, float cost) { *out = (u8)(cost + 0.5f); }
__device__ inline float widened(float cost) { return cost; }
__device__ inline float widened(__half cost) { return __half2float(cost); }

// The cost of a codeword r: -q.r; for L2, -2 q.r; or, given the list's centroid, r.r - 2 (q - c).r.
// That of a `plain` codeword is its squared distance from the query.
struct Scorer {
  const float *book, *query, *centroid;
  int columns, width, codewords;
  float factor;
  bool plain;

  // A warp scores one subspace. Lanes beyond the last codeword repeat it.
  __device__ void score(int s, float (&costs)[HELD]) const {
#pragma unroll
    for (int i = 0; i < HELD; i++) costs[i] = 0;
    for (int j = s * width; j < (s + 1) * width; j++) {
      float value = factor * (centroid ? query[j] - centroid[j] : query[j]);
#pragma unroll
      for (int i = 0; i < HELD; i++) {
        float word = book[(i64)(j % columns) * codewords + min(i * WARP + lane(), codewords - 1)];
        float gap = query[j] - word;
        costs[i] += plain ? gap * gap : word * (centroid ? word + value : value);
      }
    }
  }
};

__device__ inline float extreme(const float (&costs)[HELD], float sign) {
  float least = sign * costs[0];
#pragma unroll
  for (int i = 1; i < HELD; i++) least = fminf(least, sign * costs[i]);
  return sign * warp_min(least);
}

// A sum of a table's values stands for `least + step * sum`.
struct Scale {
  double least, step;
};

// With `top`, costs are spread over 0..top. With `levels`, they are rounded where they are.
template <typename Cost>
__device__ inline Scale fill(Cost* table, const Scorer& scorer, int subspaces, float top,
                             int levels) {
  __shared__ float leasts[WARPS], spreads[WARPS];
  float costs[HELD], least = 0, spread = levels ? LEAST_MAGNITUDE : 1e-35f;
  for (int s = warp_in_block(); (top || levels) && s < subspaces; s += WARPS) {
    scorer.score(s, costs);
    float low = extreme(costs, 1), high = extreme(costs, -1);
    if (top) least += low;
    spread = fmaxf(spread, top ? high - low : fmaxf(high, -low));
  }
  if (lane() == 0) leasts[warp_in_block()] = least, spreads[warp_in_block()] = spread;
  __syncthreads();
  least = 0;
  for (int warp = 0; warp < WARPS; warp++) {
    least += leasts[warp], spread = fmaxf(spread, spreads[warp]);
  }
  for (int s = warp_in_block(); s < subspaces; s += WARPS) {
    scorer.score(s, costs);
    float low = top ? extreme(costs, 1) : 0.f;
#pragma unroll
    for (int i = 0; i < HELD; i++) {
      int code = i * WARP + lane();
      float cost = top ? (costs[i] - low) / spread * top : costs[i];
      if (levels) cost = rintf(cost * (levels / spread)) * (spread / levels);
      if (code < scorer.codewords) store_cost(table + s * scorer.codewords + code, cost);
    }
  }
  __syncthreads();
  return {least, top ? (double)spread / top : 1.0};
}

constexpr int RUN = 32;  // codes of each entry that a warp holds at a time
constexpr int RUN_PITCH = RUN + 4;  // an odd number of words, so that the lanes meet no bank twice

// Each lane's sum for one of the entries from `first` on. A warp reads their codes side by side, in
// words if they allow it, and then each lane takes its own from shared memory.
template <typename Word, typename Cost>
__device__ inline float sum_of_costs(const Cost* table, int codewords, bool half_sums,
                                     const u8* codes, int subspaces, i64 first, i64 stop, u8* held) {
  constexpr int WORDS = RUN / sizeof(Word);
  float sum = 0;
  for (int done = 0; done < subspaces; done += RUN) {
    int count = min(RUN, subspaces - done), column = lane() % WORDS * sizeof(Word);
    for (int row = lane() / WORDS; row < WARP && column < count; row += WARP / WORDS) {
      const u8* from = codes + min(first + row, stop - 1) * subspaces + done + column;
      *(Word*)(held + row * RUN_PITCH + column) = *(const Word*)from;
    }
    __syncwarp();
    for (int s = 0; s < count; s++) {
      sum += widened(table[(done + s) * codewords + held[lane() * RUN_PITCH + s]]);
      if (half_sums) sum = __uint_as_float((__float_as_uint(sum) + 0x1000) & ~0x1fffu);
    }
    __syncwarp();
  }
  return sum;
}

// A thread per entry. The table is in shared memory, or else in the query's part of `spill`.
template <typename Cost>
__global__ void scan_lists(const i64* offsets, const i64* entry_ids, const u8* codes,
                           const float* biases, const int* primaries, int subspaces,
                           const float* words, int books, int columns, int codewords,
                           const float* centroids, bool inner_product, bool per_probe, float top,
                           int levels, bool plain, bool half_sums, bool staged, Cost* spill,
                           const float* queries, int dim,
                           const double* probe_costs, const i64* probes, int n_probes,
                           const u32* allowed, double* costs, i64* ids, int k) {
  DYNAMIC_SHARED(room);
  __shared__ u32 all_held[WARPS][WARP * RUN_PITCH / 4];
  u8* held = (u8*)all_held[warp_in_block()];
  bool whole_words = ((u64)codes | subspaces) % 4 == 0;
  i64 query = blockIdx.x;
  Results best(costs, ids, k, query);
  Cost* table = staged ? (Cost*)room : spill + query * subspaces * codewords;
  probes += query * n_probes, probe_costs += query * n_probes;
  Scale scale{0, 0};
  for (int probe = 0; probe < n_probes; probe++) {
    i64 label = probes[probe], stop = offsets[label + 1];
    if (offsets[label] < stop && (per_probe || scale.step == 0)) {
      Scorer scorer{words + label % books * columns * codewords,
                    queries + query * dim,
                    per_probe && !inner_product ? centroids + label * dim : nullptr,
                    columns,
                    dim / subspaces,
                    codewords,
                    inner_product ? -1.f : -2.f,
                    plain};
      scale = fill(table, scorer, subspaces, top, levels);
    }
    for (i64 base = offsets[label]; base < stop; base += THREADS) {
      i64 entry = min(base + threadIdx.x, stop - 1), first = base + warp_in_block() * WARP;
      float sum = whole_words ? sum_of_costs<u32>(table, codewords, half_sums, codes, subspaces,
                                                  first, stop, held)
                              : sum_of_costs<u8>(table, codewords, half_sums, codes, subspaces,
                                                 first, stop, held);
      double cost = probe_costs[probe] + scale.least + scale.step * sum;
      Result result{cost + (biases ? biases[entry] : 0.f), entry_ids[entry]};
      bool hopeful = base + threadIdx.x < stop && result.cost <= best.worst();
      hopeful = hopeful && permits(allowed, result.id);
      hopeful = hopeful && !(primaries && among(probes, n_probes, primaries[entry]));
      push_in_turn(best, result, hopeful);
    }
  }
}
