/*
 * The arena is the memory that cached blocks live in: one sparse, versioned memfd, cut into extents
 * of up to 256 KiB. It is a slab allocator. An extent holds slots of one size class:
 *
 *     | extent header | slot header 1 | ... | slot header n | bytes 1 | ... | bytes n |
 *
 * Each header takes 64 bytes. Nothing in the arena is a pointer, and the headers say what every
 * slot holds, so peerd and the next worker can read blocks from it.
 * common/block/cache_layout.h has the format.
 *
 * Unlike malloc(), the arena knows how much memory it takes and can give it back, which keeps the
 * cache within cache_size. An extent returns to the kernel when its last slot is freed. The price
 * is fragmentation, since compressed blocks come in many sizes and a free slot of one size is of no
 * use to another. So a sparse extent can be "doomed": it gives out no more slots, and the caller
 * moves or evicts the blocks that remain (see eviction.c). That keeps the free slots of each size
 * to about one extent, and arena_mixed_capacity() sets room aside for them.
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

/* Without `keep_memory`, it frees the memory even if another process has the descriptor. */
void arena_destroy(struct arena *arena, bool keep_memory);

int arena_fd(const struct arena *arena);

/*
 * Allocates a slot for `length` bytes, or returns 0 if the limit or the kernel leaves no room.
 * `home` must not be 0. It is stored in the slot, and tells arena_next_doomed()'s caller whose lock
 * guards the slot.
 */
slot_id arena_alloc(struct arena *arena, size_t length, uint8_t home);
void arena_free(struct arena *arena, slot_id id);

/*
 * While the cache fills, most of the cost of a new block is getting pages from the kernel. So a
 * background thread calls arena_prepare() to fault in the next 2 MiB in advance, and
 * arena_unprepare() to give back what has not been used.
 */
bool arena_wants_preparing(const struct arena *arena);
void arena_prepare(struct arena *arena);
void arena_unprepare(struct arena *arena);

struct slot *arena_slot(const struct arena *arena, slot_id id);
void *arena_bytes(const struct arena *arena, slot_id id);

/* Prefetches the extent header that arena_bytes() reads. */
void arena_prefetch_extent(const struct arena *arena, slot_id id);

/* Frees nothing by itself. After lowering the limit, call arena_doom() until it returns 0. */
void arena_set_limit(struct arena *arena, uint64_t limit);

/* Returns the limit less the slack for free slots, which applies once there are several sizes. */
uint64_t arena_mixed_capacity(const struct arena *arena);

/* Returns how many more bytes of slots and headers fit, which is negative if there are too many. */
int64_t arena_room(const struct arena *arena);

/*
 * Whether the extents are so close to the limit that an allocation may soon fail, even though slots
 * of other sizes are free. Compaction is then due.
 */
bool arena_is_tight(const struct arena *arena);

/*
 * Picks an extent to empty, if the limit is exceeded or if the arena is tight and can spare one.
 * The extent gives out no more slots, and goes back to the kernel once the caller has freed the
 * allocated ones. Returns the ID to start arena_next_doomed() from, or 0 if there is nothing to do.
 */
slot_id arena_doom(struct arena *arena);

/*
 * Returns the next allocated slot in the same extent, or 0 if there is none or the extent is not
 * doomed.
 */
slot_id arena_next_doomed(struct arena *arena, slot_id after, uint8_t *home);

/* Takes the pages out of the page tables. They keep their bytes, and come back at a fault. */
void arena_unmap_pages(struct arena *arena);

/* arena_used() is the memory of all extents in use. arena_filled() leaves out their free slots. */
uint64_t arena_used(const struct arena *arena);
uint64_t arena_filled(const struct arena *arena);
