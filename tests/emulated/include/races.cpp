// A race detector. With -fsanitize=thread, g++ makes a kernel call a hook for each load and store.
// This file, which is compiled without that flag, takes the place of the sanitizer's library.
//
// Two threads race if they touch a byte, one writes it, and no barrier of theirs lies between.
// Atomics do not race with each other. An exchange makes a warp's lanes meet but does not order
// memory, so it separates only a read from a later write.
#include <cstdint>
#include <string>
#include <unordered_map>

#define __SANITIZE_THREAD__
#include "races.h"

extern "C" char __ehdr_start, _end;  // this library, whose statics are the blocks' shared memory

namespace races {
namespace {

constexpr int LANES = 32, MOST_THREADS = 1024;
constexpr uintptr_t NEAR_THE_STACK = 1 << 16;

struct Clock {
  unsigned passed[3];  // by Barrier. One of a wider kind counts for the narrower kinds too.
};

struct Access {
  unsigned block = 0;  // they count from 1
  short thread;
  bool atomic;
  unsigned char bytes;  // a mask, within a word
  Clock clock;
};

// Two readers are kept, so that one is of another thread than a later writer's, if any was.
struct Word {
  Access writes[2], reads[2];
};

std::unordered_map<uintptr_t, Word> words;
Clock clocks[MOST_THREADS];
uintptr_t room;
size_t room_bytes;
unsigned block;
int thread = HOST;
std::string found;

void compare(const Access& earlier, const Access& now, bool shared, bool after_read) {
  if (!earlier.block || !(earlier.bytes & now.bytes) || (earlier.atomic && now.atomic)) return;
  auto apart = [&](Barrier by) { return earlier.clock.passed[by] != now.clock.passed[by]; };
  const char* between = "blocks";
  if (earlier.block != now.block) {
    if (shared) return;
  } else if (earlier.thread == now.thread || apart(BLOCK)) {
    return;
  } else if (earlier.thread / LANES != now.thread / LANES) {
    between = "warps";
  } else if (apart(after_read ? EXCHANGE : WARP)) {
    return;
  } else {
    between = "lanes";
  }
  if (found.empty()) {
    found = std::string(between) + " race for " + (shared ? "shared" : "global") + " memory, " +
            (after_read ? "writing what was read" : "using what was written");
  }
}

void keep(Access (&kept)[2], const Access& now) {
  if (kept[0].block != now.block || kept[0].thread != now.thread) kept[1] = kept[0];
  kept[0] = now;
}

void touch(const void* pointer, size_t bytes, bool writes, bool atomic = false) {
  auto at = (uintptr_t)pointer, stop = at + bytes;
  if (thread == HOST || at - (uintptr_t)&bytes + NEAR_THE_STACK < 2 * NEAR_THE_STACK) return;
  bool shared = at - room < room_bytes || (at >= (uintptr_t)&__ehdr_start && at < (uintptr_t)&_end);
  for (uintptr_t word = at / 4; word * 4 < stop; word++) {
    Access now{block, (short)thread, atomic, 0, clocks[thread]};
    for (int byte = 0; byte < 4; byte++) {
      now.bytes |= (at <= word * 4 + byte && word * 4 + byte < stop) << byte;
    }
    Word& held = words[word];
    for (int i = 0; i < 2; i++) {
      compare(held.writes[i], now, shared, false);
      if (writes) compare(held.reads[i], now, shared, true);
    }
    keep(writes ? held.writes : held.reads, now);
  }
}

}  // namespace

void begin_launch(const void* dynamic_shared, size_t bytes) {
  words = {}, found.clear(), block = 0;
  room = (uintptr_t)dynamic_shared, room_bytes = bytes;
}

void begin_block() {
  block++;
  for (Clock& clock : clocks) clock = {};
}

void switch_to(int number) { thread = number; }

void passed(Barrier barrier) {
  for (int kind = 0; kind <= barrier; kind++) clocks[thread].passed[kind]++;
}

void atomic(const void* at, size_t bytes) { touch(at, bytes, true, true); }
void end_launch(const char** race) { *race = found.empty() ? nullptr : found.c_str(); }

}  // namespace races

#define HOOKS(name, writes)                                                                    \
  void __tsan_##name##1(void* at) { races::touch(at, 1, writes); }                             \
  void __tsan_##name##2(void* at) { races::touch(at, 2, writes); }                             \
  void __tsan_##name##4(void* at) { races::touch(at, 4, writes); }                             \
  void __tsan_##name##8(void* at) { races::touch(at, 8, writes); }                             \
  void __tsan_##name##16(void* at) { races::touch(at, 16, writes); }                           \
  void __tsan_##name##_range(void* at, size_t bytes) { races::touch(at, bytes, writes); }

extern "C" {
HOOKS(read, false)
HOOKS(write, true)
void __tsan_init() {}
void __tsan_vptr_update(void*, void*) {}
char __tsan_atomic8_load(const volatile char* at, int) { return *at; }  // a static's guard
}
