// Exact costs of the rows in the lists that each query probes. A block per query.

constexpr int TEAM = 8;  // lanes that measure one row

template <typename Value>
struct Row {
  const Value* values;
  const float *origin, *scales;
  __device__ float operator[](int j) const {
    return scales ? origin[j] + scales[j] * values[j] : (float)values[j];
  }
};

__device__ inline double term(double a, double b, bool inner_product, double power) {
  if (inner_product) return -a * b;
  double gap = fabs(a - b);
  return power == 2 ? gap * gap : power == 1 ? gap : pow(gap, power);
}

// A warp measures 32 entries, four at a time, and lane i ends up with the cost of the ith.
// Most GPUs are slow in float64, so float32 first rules rows out, allowing for its worst error.
template <typename Value>
__device__ inline double costs_by_teams(const float* query, Row<Value> first, int dim, u32 wanted,
                                        bool inner_product, double power, double worst) {
  double mine = 0;
  for (int done = 0; done < WARP && wanted >> done; done += WARP / TEAM) {
    int nth = done + lane() / TEAM, length = wanted >> nth & 1 ? dim : 0;
    Row<Value> row{first.values + (length ? (i64)nth * dim : 0), first.origin, first.scales};
    float least = 0, slack = (dim + 8) * 1.2e-7f;
    for (int j = lane() % TEAM; j < length && (inner_product || power == 2); j += TEAM) {
      float a = query[j], b = row[j], part = inner_product ? -a * b : (a - b) * (a - b);
      least += part - slack * fabsf(part) - 2.4e-38f;  // a GPU rounds tiny products to zero
    }
    double cost = team_sum<TEAM>(least);
    bool hopeful = length && cost <= worst;
    if (__ballot_sync(ALL, hopeful)) {
      double total = 0;
      for (int j = lane() % TEAM; hopeful && j < dim; j += TEAM) {
        total += term(query[j], row[j], inner_product, power);
      }
      total = team_sum<TEAM>(total);
      cost = hopeful ? total : cost;
    }
    cost = __shfl_sync(ALL, cost, lane() % (WARP / TEAM) * TEAM);
    if (lane() >= done) mine = cost;
  }
  return mine;
}

template <typename Value>
__global__ void scan_rows(const i64* offsets, const i64* entry_ids, const Value* values,
                          const float* origins, const float* scales, int dim, const float* queries,
                          const i64* probes, int n_probes, bool inner_product, double power,
                          const u32* allowed, double* costs, i64* ids, int k) {
  i64 number = blockIdx.x;
  const float* query = queries + number * dim;
  Results best(costs, ids, k, number);
  for (int probe = 0; probe < n_probes; probe++) {
    i64 label = probes[number * n_probes + probe], stop = offsets[label + 1];
    for (i64 base = offsets[label]; base < stop; base += THREADS) {
      i64 entry = min(base + threadIdx.x, stop - 1);
      Result result{0, entry_ids[entry]};
      bool wanted = base + threadIdx.x < stop && permits(allowed, result.id);
      Row<Value> row{values + entry * dim, origins ? origins + label * dim : nullptr, scales};
#ifdef USERS_DISTANCE
      if (wanted) result.cost = users_distance(query, row, dim);
#else
      row.values = values + min(base + warp_in_block() * WARP, stop - 1) * dim;
      u32 votes = __ballot_sync(ALL, wanted);
      result.cost = costs_by_teams(query, row, dim, votes, inner_product, power, best.worst());
#endif
      push_in_turn(best, result, wanted && result.cost <= best.worst());
    }
  }
}
