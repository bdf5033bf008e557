// Runs CUDA blocks on the CPU, one at a time, with a fiber for each thread.
//
// A warp runs alone until it reaches a block barrier, and a lane until it reaches a warp
// operation. Both take turns in a random order, so a missing barrier gives a wrong answer.
#pragma once
#include <sys/mman.h>
#include <ucontext.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <numeric>
#include <random>
#include <vector>

#include "races.h"

namespace emulator {

struct Index {
  unsigned x;
};
enum Wait { EXITED, FOR_WARP, FOR_BLOCK };
constexpr int LANES = 32, MOST_THREADS = 1024, STACK_BYTES = 1 << 17;

struct Fiber {
  void* jump[5];
  Fiber* next;  // runs when this one waits
  unsigned number;
  int wait, line;
};

// Exchanges are double-buffered: a lane may post its next before the others have read this one.
struct Warp {
  unsigned long long posted[2][LANES][3];
  unsigned votes[2];
  int turn;
};

static Index threadIdx, blockIdx, gridDim;
static Fiber host, fibers[MOST_THREADS], *current = &host;
static Warp warp;
static int started, block_turn;
static bool block_votes[2];
static void* dynamic_shared;
static std::function<void()> body;

#define UNCHECKED __attribute__((noinline, noipa, no_sanitize("address", "undefined", "thread")))

UNCHECKED static void jump_to(Fiber* fiber) {
  current = fiber, threadIdx.x = fiber->number;
  races::switch_to(fiber == &host ? races::HOST : fiber->number);
  __builtin_longjmp(fiber->jump, 1);
}

UNCHECKED static void switch_to(Fiber* fiber) {
  if (!__builtin_setjmp(current->jump)) jump_to(fiber);
}

UNWATCHED static void wait(Wait what, int line) {
  current->wait = what, current->line = line;
  switch_to(current->next);
}

UNCHECKED static void run_fiber() {
  for (switch_to(&host);; wait(EXITED, 0)) body();
}

UNCHECKED static void start_fiber(int number) {
  static ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_size = STACK_BYTES;
  context.uc_stack.ss_sp =
      (char*)mmap(0, 2 * STACK_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) +
      number * 320;  // so that the stacks' tops do not share cache sets
  makecontext(&context, run_fiber, 0);
  current = &fibers[number], current->number = number;
  if (!__builtin_setjmp(host.jump)) setcontext(&context);
}

// Until it exits or reaches a block barrier. Its lanes must always wait at the same place.
static bool run_warp(Fiber* lanes, const std::vector<int>& order) {
  for (int i = 1; i < LANES; i++) lanes[order[i - 1]].next = &lanes[order[i]];
  lanes[order[LANES - 1]].next = &host;
  do {
    warp.turn ^= 1, warp.votes[warp.turn] = 0;
    switch_to(&lanes[order[0]]);
    for (int i = 1; i < LANES; i++) {
      if (lanes[i].wait != lanes[0].wait || lanes[i].line != lanes[0].line) return false;
    }
  } while (lanes[0].wait == FOR_WARP);
  return true;
}

static bool run_block(int threads, std::minstd_rand& random) {
  std::vector<int> live(threads / LANES), order(LANES);
  std::iota(live.begin(), live.end(), 0), std::iota(order.begin(), order.end(), 0);
  std::shuffle(order.begin(), order.end(), random);
  while (!live.empty()) {
    block_turn ^= 1, block_votes[block_turn] = false;
    std::shuffle(live.begin(), live.end(), random);
    std::vector<int> waiting;
    for (int number : live) {
      Fiber* lanes = fibers + number * LANES;
      if (!run_warp(lanes, order)) return false;
      if (lanes->wait == EXITED) continue;
      if (!waiting.empty() && fibers[waiting[0] * LANES].line != lanes->line) return false;
      waiting.push_back(number);
    }
    live = waiting;
  }
  return true;
}

// CuPy compiles every kernel so that denormal floats become zero.
struct FlushToZero {
#ifdef __x86_64__
  unsigned before = __builtin_ia32_stmxcsr();
  FlushToZero() { __builtin_ia32_ldmxcsr(before | 0x8040); }
  ~FlushToZero() { __builtin_ia32_ldmxcsr(before); }
#endif
};

// Says what went wrong, if anything.
static const char* run_grid(unsigned blocks, int threads, size_t shared, unsigned seed) {
  FlushToZero flushing;
  for (; started < threads; started++) start_fiber(started);
  std::minstd_rand random(seed);
  std::vector<unsigned> order(blocks);
  std::iota(order.begin(), order.end(), 0), std::shuffle(order.begin(), order.end(), random);
  std::vector<char> room(shared);
  dynamic_shared = room.data(), gridDim.x = blocks;
  races::begin_launch(dynamic_shared, shared);
  for (unsigned block : order) {
    std::fill(room.begin(), room.end(), 0x7f);
    blockIdx.x = block, races::begin_block();
    if (!run_block(threads, random)) return started = 0, "threads wait at different barriers";
  }
  const char* race = nullptr;
  races::end_launch(&race);
  return race;
}

}  // namespace emulator
