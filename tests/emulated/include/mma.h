// The integer mma.sync instructions, from the layouts of their fragments in the PTX manual.
//
// With group = lane / 4 and member = lane % 4, and four bytes to a register of A or B:
//   A, register r: row group + 8 * (r % 2), and the columns from 4 * member + 16 * (r / 2)
//   B, register r: column group, and the rows from 4 * member + 16 * r
//   C, register r: row group + 8 * (r / 2), and column 2 * member + r % 2
// m8n8k16 has one register of A and of B, and two of C.
#pragma once
#define EMULATED_MMA

struct Fragments {
  signed char a[4][4], b[2][4];
};

template <int M, int K>
UNWATCHED void multiply_fragments(int* (&c)[M / 4], const int (&own)[6], int line) {
  auto* posted = emulator::warp.posted[emulator::warp.turn];
  int lane = threadIdx.x % 32;
  for (int r = 0; r < 6; r++) ((int*)posted[lane])[r] = own[r];
  meet(~0u, line);
  for (int r = 0; r < M / 4; r++) {
    int row = lane / 4 + 8 * (r / 2), column = 2 * (lane % 4) + r % 2, sum = 0;
#pragma GCC unroll 32
    for (int k = 0; k < K; k++) {
      auto& of_row = *(Fragments*)posted[row % 8 * 4 + k % 16 / 4];
      auto& of_column = *(Fragments*)posted[column * 4 + k % 16 / 4];
      sum += of_row.a[row / 8 + 2 * (k / 16)][k % 4] * of_column.b[k / 16][k % 4];
    }
    *c[r] += sum;
  }
}

inline void mma_m8n8k16(int& c0, int& c1, int a, int b, HERE) {
  int* c[] = {&c0, &c1};
  multiply_fragments<8, 16>(c, {a, 0, 0, 0, b, 0}, line);
}

inline void mma_m16n8k32(int& c0, int& c1, int& c2, int& c3, int a0, int a1, int a2, int a3, int b0,
                         int b1, HERE) {
  int* c[] = {&c0, &c1, &c2, &c3};
  multiply_fragments<16, 32>(c, {a0, a1, a2, a3, b0, b1}, line);
}
