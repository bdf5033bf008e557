// Scoring the entries of the lists that each query probes. A block per query.

__device__ inline bool among(const i64* probes, int count, int list) {
  for (int at = 0; at < count; at++) {
    if (probes[at] == list) return true;
  }
  return false;
}

// A thread per entry. `staged` says that the query's table fits in shared memory.
__global__ void scan_lists(const i64* offsets, const i64* entry_ids, const u8* codes,
                           const float* biases, const int* homes, const float* tables,
                           int subspaces, int codewords, bool staged, const i64* probes,
                           const double* probe_costs, int n_probes, double* costs, i64* ids,
                           int k) {
  DYNAMIC_SHARED(room);
  i64 query = blockIdx.x;
  Results best(costs, ids, k, query);
  const float* table = tables + query * subspaces * codewords;
  if (staged) {
    float* copy = (float*)room;
    for (int at = threadIdx.x; at < subspaces * codewords; at += THREADS) copy[at] = table[at];
    table = copy;
    __syncthreads();
  }
  probes += query * n_probes, probe_costs += query * n_probes;
  for (int probe = 0; probe < n_probes; probe++) {
    i64 stop = offsets[probes[probe] + 1];
    for (i64 base = offsets[probes[probe]]; base < stop; base += THREADS) {
      i64 entry = min(base + threadIdx.x, stop - 1);
      float total = biases[entry];
      const u8* code = codes + entry * subspaces;
      for (int s = 0; s < subspaces; s++) total += table[s * codewords + code[s]];
      Result result{probe_costs[probe] + total, entry_ids[entry]};
      bool hopeful = base + threadIdx.x < stop && result.cost <= best.worst();
      hopeful = hopeful && (homes[entry] < 0 || !among(probes, n_probes, homes[entry]));
      if (!__syncthreads_or(hopeful)) continue;
      for (int turn = 0; turn < WARPS; turn++) {
        if (turn == warp_in_block()) offer_each(best, result, hopeful);
        __syncthreads();
      }
    }
  }
}
