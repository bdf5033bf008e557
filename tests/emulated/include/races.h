// What the emulator tells the race detector, which is in races.cpp. Without that, all do nothing.
#pragma once
#include <cstddef>

#ifdef __SANITIZE_THREAD__
#define UNWATCHED __attribute__((noinline, no_sanitize("thread")))
#define DETECTOR(declaration) declaration;
#else
#define UNWATCHED
#define DETECTOR(declaration) inline declaration {}
#endif

namespace races {

enum Barrier { EXCHANGE, WARP, BLOCK };  // an exchange is a vote, a shuffle or a product
constexpr int HOST = -1;

DETECTOR(void begin_launch(const void* dynamic_shared, size_t bytes))
DETECTOR(void begin_block())
DETECTOR(void switch_to(int thread))
DETECTOR(void passed(Barrier barrier))
DETECTOR(void atomic(const void* at, size_t bytes))
DETECTOR(void end_launch(const char** race))

}  // namespace races
