// Product quantization. Subspace s of a [codeword][dim] codebook is columns bounds[s]:bounds[s+1].
// Encoding has a thread per row, so its arrays are [column or subspace][row], which coalesces.

constexpr int CHOICES = 4, SWEEPS = 4;  // noise shaping picks among this many nearest codewords
constexpr int AT_ONCE = 8;              // codewords that share each load of a residual
constexpr u32 CODE = 0xff;

// Scalar quantization: a thread per value.
template <typename Value>
__global__ void sq_encode(const Value* vectors, i64 values, int dim, const float* origins,
                          const int* labels, const float* factors, u8* codes) {
  i64 at = thread_number(), column = at % dim;
  if (at >= values) return;
  float value = (vectors[at] - origins[(i64)labels[at / dim] * dim + column]) * factors[column];
  codes[at] = (u8)rintf(fmaxf(0.f, fminf(255.f, value)));
}

// A block per 32 x 32 tile: out[column][row] = vectors[row][column] - centroids[labels[row]][column],
// scaled and clipped.
template <typename Value>
__global__ void transpose_residuals(const Value* vectors, i64 rows, int dim, const float* centroids,
                                    const int* labels, float scale, float limit, float* out) {
  __shared__ float tile[WARP][WARP + 1];
  int strips = (dim + WARP - 1) / WARP, first_column = blockIdx.x % strips * WARP;
  i64 first_row = (i64)(blockIdx.x / strips) * WARP;
  for (int i = warp_in_block(); i < WARP; i += WARPS) {
    i64 row = first_row + i;
    int column = first_column + lane();
    if (row < rows && column < dim) {
      float centroid = centroids ? centroids[(i64)labels[row] * dim + column] : 0.f;
      float value = ((float)vectors[row * dim + column] - centroid) * scale;
      tile[i][lane()] = fmaxf(-limit, fminf(limit, value));
    }
  }
  __syncthreads();
  for (int j = warp_in_block(); j < WARP; j += WARPS) {
    i64 row = first_row + lane(), column = first_column + j;
    if (row < rows && column < dim) out[column * rows + row] = tile[lane()][j];
  }
}

// A thread per subspace and row. Given the rows' `directions`, it also saves the runners-up as
// costs tagged with their codes, and each one's error along the row.
__global__ void pq_choose(const float* residuals, i64 rows, int dim, const float* codebook,
                          int codewords, const i64* bounds, int subspaces, u8* codes,
                          const float* directions, u32* choices, float* along) {
  i64 s = thread_number() / rows, row = thread_number() % rows;
  if (s >= subspaces) return;
  int low = (int)bounds[s], high = (int)bounds[s + 1];
  u32 best[CHOICES] = {ALL, ALL, ALL, ALL};
  for (int first = 0; first < codewords; first += AT_ONCE) {
    float costs[AT_ONCE] = {};
    for (int j = low; j < high; j++) {
      float residual = residuals[j * rows + row];
#pragma unroll
      for (int c = 0; c < AT_ONCE; c++) {
        float error = residual - codebook[min(first + c, codewords - 1) * dim + j];
        costs[c] += error * error;
      }
    }
#pragma unroll
    for (int c = 0; c < AT_ONCE; c++) {
      u32 tagged = (__float_as_uint(costs[c]) & ~CODE) | (first + c);
      if (first + c >= codewords || tagged >= best[CHOICES - 1]) continue;
#pragma unroll
      for (int slot = 0; slot < CHOICES; slot++) {
        u32 held = best[slot];
        best[slot] = min(held, tagged), tagged = max(held, tagged);
      }
    }
  }
  codes[s * rows + row] = best[0] & CODE;
  if (!directions) return;
#pragma unroll
  for (int slot = 0; slot < CHOICES; slot++) {
    u32 tagged = best[slot] == ALL ? best[0] : best[slot];
    const float* word = codebook + (tagged & CODE) * dim;
    float total = 0;
    for (int j = low; j < high; j++) {
      total += (residuals[j * rows + row] - word[j]) * directions[j * rows + row];
    }
    choices[(s * CHOICES + slot) * rows + row] = tagged;
    along[(s * CHOICES + slot) * rows + row] = total;
  }
}

// A thread per row lowers |error|^2 + extra |error along the row|^2, one subspace at a time.
// Until the end, `codes` holds which of its choices each subspace has picked.
__global__ void pq_shape(const u32* choices, const float* along, i64 rows, int subspaces,
                         float extra, u8* codes) {
  i64 row = thread_number();
  if (row >= rows) return;
  auto at = [=](i64 s, int choice) { return (s * CHOICES + choice) * rows + row; };
  float total = 0;
  for (int s = 0; s < subspaces; s++) total += along[at(s, 0)], codes[s * rows + row] = 0;
  for (int sweep = 0; sweep < SWEEPS; sweep++) {
    for (int s = 0; s < subspaces; s++) {
      float others = total - along[at(s, codes[s * rows + row])], least = 0;
      for (int choice = 0; choice < CHOICES; choice++) {
        float moved = others + along[at(s, choice)];
        float loss = __uint_as_float(choices[at(s, choice)] & ~CODE) + extra * moved * moved;
        if (choice > 0 && loss >= least) continue;
        least = loss, total = moved, codes[s * rows + row] = choice;
      }
    }
  }
  for (int s = 0; s < subspaces; s++) {
    codes[s * rows + row] = choices[at(s, codes[s * rows + row])] & CODE;
  }
}

// A warp per subspace. Each lane keeps the gaps of its own rows.
__global__ void pq_seeds(const float* by_column, i64 rows, int dim, const i64* bounds,
                         int subspaces, const float* draws, int codewords, float* all_gaps,
                         float* words) {
  i64 s = warp_number();
  if (s >= subspaces) return;
  float* gaps = all_gaps + s * rows;
  for (int word = 0; word < codewords; word++) {
    u64 most = 0;
    for (u32 row = lane(); row < rows; row += WARP) {
      most = max(most, (u64)__float_as_uint(gaps[row] * draws[word * rows + row]) << 32 | ~row);
    }
    for (int step = WARP / 2; step > 0; step /= 2) {
      most = max(most, __shfl_xor_sync(ALL, most, step));
    }
    u32 pick = ~(u32)most;
    for (i64 j = bounds[s] + lane(); j < bounds[s + 1]; j += WARP) {
      words[word * dim + j] = by_column[j * rows + pick];
    }
    for (u32 row = lane(); row < rows; row += WARP) {
      float gap = 0;
      for (i64 j = bounds[s]; j < bounds[s + 1]; j++) {
        float error = by_column[j * rows + row] - by_column[j * rows + pick];
        gap += error * error;
      }
      gaps[row] = word ? fminf(gaps[row], gap) : gap;
    }
  }
}

constexpr int STAGED = 1024;

// A block per share of the rows and column, and a thread per codeword, which adds in row order.
// The results are [share][codeword][column].
template <typename Value>
__global__ void pq_sums(const Value* vectors, i64 rows, int dim, const u8* codes, int subspaces,
                        const i64* subspace_of, int codewords, double* sums, i64* counts) {
  __shared__ float values[STAGED];
  __shared__ u8 staged_codes[STAGED];
  int column = blockIdx.x % dim;
  i64 share = blockIdx.x / dim, shares = gridDim.x / dim;
  for (i64 first = share * STAGED; first < rows; first += shares * STAGED) {
    int count = (int)min((i64)STAGED, rows - first);
    for (int i = threadIdx.x; i < count; i += THREADS) {
      values[i] = vectors[(first + i) * dim + column];
      staged_codes[i] = codes[(first + i) * subspaces + subspace_of[column]];
    }
    __syncthreads();
    for (int code = threadIdx.x; code < codewords; code += THREADS) {
      double sum = 0;
      int members = 0;
      for (int i = 0; i < count; i++) {
        if (staged_codes[i] == code) sum += values[i], members++;
      }
      sums[(share * codewords + code) * dim + column] += sum;
      counts[(share * codewords + code) * dim + column] += members;
    }
    __syncthreads();
  }
}

// A warp per entry, and a lane per subspace.
__global__ void pq_biases(const u8* codes, i64 entries, int subspaces, const float* centroids,
                          const int* labels, const float* codebook, int dim, const i64* bounds,
                          float* out) {
  i64 entry = warp_number();
  if (entry >= entries) return;
  const float* centroid = centroids + (i64)labels[entry] * dim;
  float total = 0;
  for (int s = lane(); s < subspaces; s += WARP) {
    const float* word = codebook + codes[entry * subspaces + s] * dim;
    for (i64 j = bounds[s]; j < bounds[s + 1]; j++) total += word[j] * (word[j] + 2 * centroid[j]);
  }
  total = team_sum(total);
  if (lane() == 0) out[entry] = total;
}
