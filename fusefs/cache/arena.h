/*
 * The memory that cached bytes live in: a versioned memfd, cut into extents.
 *
 * An extent holds slots of one size: first a 64-byte header for each, then their bytes. Nothing in
 * the arena is a pointer, and the headers say what every slot holds, so another process can map it
 * and rebuild the tables. An extent whose last slot is freed goes back to the kernel, and one that
 * is sparse is emptied by moving its blocks, so free slots never add up to more than the slack.
 *
 * The arena locks its own allocation. A slot's header belongs to whoever allocated the slot.
 */
#pragma once

#include "common/block/cache_layout.h"

/* Slot sizes are the multiples of this, from SMALLEST_SLOT to BLOCK_BYTES. */
#define SLOT_GRAIN ((size_t)64)
#define SMALLEST_SLOT ((size_t)256)

struct arena;

static inline size_t slot_bytes_for(size_t length)
{
	return roundup(MAX(length, SMALLEST_SLOT), SLOT_GRAIN);
}

/* Reserves address space for `largest_limit` bytes. The limit starts at 0. */
int arena_create(uint64_t largest_limit, struct arena **result);

/* Unless it is sealed, its memory is freed even if another process has the descriptor. */
void arena_destroy(struct arena *arena);

int arena_fd(const struct arena *arena);

/* Says that all allocated slots are whole, and that this process will touch them no more. */
void arena_seal(struct arena *arena);

/* Returns NULL unless `fd` is a sealed arena of this format. It is then sealed no longer. */
struct arena *arena_adopt(int fd);

/* The allocated slots of an arena that no other thread uses. */
size_t arena_count(const struct arena *arena);
void arena_each(struct arena *arena, void (*visit)(void *context, slot_id id), void *context);

/* Returns 0 if the limit leaves no room. `home`, not 0, says whose lock guards the slot. */
slot_id arena_alloc(struct arena *arena, size_t length, uint8_t home);
void arena_free(struct arena *arena, slot_id id);

/*
 * Getting pages from the kernel is most of what a new block costs while the cache fills. So a
 * background thread can get those of the next 2 MiB in advance, and give them back if none is used.
 */
bool arena_wants_preparing(const struct arena *arena);
void arena_prepare(struct arena *arena);
void arena_unprepare(struct arena *arena);

struct slot *arena_slot(const struct arena *arena, slot_id id);
void *arena_bytes(const struct arena *arena, slot_id id);

/* Starts loading what arena_bytes() reads. */
void arena_prefetch_extent(const struct arena *arena, slot_id id);

void arena_set_limit(struct arena *arena, uint64_t limit);

/* What the limit leaves for slots once they are of several sizes, and each size has free ones. */
uint64_t arena_mixed_capacity(const struct arena *arena);

/* How many more bytes of slots and headers should be allocated; negative if there are too many. */
int64_t arena_room(const struct arena *arena);

/* Whether free slots of the wrong sizes may be about to keep one from being allocated. */
bool arena_is_tight(const struct arena *arena);

/*
 * Dooms an extent if the limit is exceeded, or if the arena is tight and can do without one. It
 * gives out no more slots, and goes back to the kernel once the caller has freed those that it has.
 * Returns the ID before its first, or 0.
 */
slot_id arena_doom(struct arena *arena);

/* The next allocated slot of the same extent, if that is doomed; or 0. */
slot_id arena_next_doomed(struct arena *arena, slot_id after, uint8_t *home);

/* The memory of all extents in use, and what of it is not free slots. */
uint64_t arena_used(const struct arena *arena);
uint64_t arena_filled(const struct arena *arena);
