/*
 * Who has how much of the cache, and who should. docs/design/quotas.md has the rules.
 *
 * Every process that uses the mount has an account. Half of the cache is divided by weight among
 * those with an image open, as floors; the other half is allotted by their miss-ratio curves. Any
 * thread may call in, with any other lock held.
 */
#pragma once

#include <sys/queue.h>

#include "cache/cache.h"
#include "cache/curve.h"

struct quotas *quotas_create(void);
void quotas_destroy(struct quotas *quotas);

/* The memory that is divided. */
void quotas_set_room(struct quotas *quotas, uint64_t bytes);

/* Returns NO_OWNER when there are too many. The blocks of a closed account are nobody's. */
owner_id quotas_open(struct quotas *quotas);

/* Not while quotas_note_reads() is running for it. */
void quotas_close(struct quotas *quotas, owner_id owner);

/* That a process has an image open. It weighs as much as the heaviest one that it has. */
struct membership {
	const atomic_uint *weight; /* set by the caller, and valid until it leaves */
	_Atomic owner_id owner;	   /* NO_OWNER before it joins, and once the account is closed */
	LIST_ENTRY(membership) link;
};

/* Returns false if the tenancy is another's. */
bool quotas_join(struct quotas *quotas, struct membership *membership, owner_id owner);
void quotas_leave(struct quotas *quotas, struct membership *membership);

/* After weights have changed. */
void quotas_reweigh(struct quotas *quotas);

/* In bytes of slots. All are 0 for a process that is gone, and floor and target if it has no image.
 */
struct quota_usage {
	uint64_t bytes, floor, target;
	bool rereads; /* it has lately come back to blocks, so that a share is of use to it */
};

struct quota_usage quotas_usage(const struct quotas *quotas, owner_id owner);

/* Whether one process would still use less of its floor than another, if it took a block over. */
bool quotas_is_lighter(const struct quotas *quotas, owner_id taker, owner_id giver);

void quotas_charge(struct quotas *quotas, owner_id owner, int64_t bytes);

/* Images are told apart by the low 16 bits of their numbers. */
void quotas_charge_image(struct quotas *quotas, uint16_t image, int64_t bytes);
uint64_t quotas_image_bytes(const struct quotas *quotas, uint16_t image);

/* Feeds the process's curve and the mount's; see curve_note(). */
void quotas_note_reads(struct quotas *quotas, owner_id owner, const block_key *keys, size_t count,
		       size_t misses);

/* What kind of long sequential read this process is making. */
enum pace quotas_stream_pace(const struct quotas *quotas, owner_id owner);

/* NO_OWNER gives the mount's. Returns false if there is no curve. */
bool quotas_shape(struct quotas *quotas, owner_id owner, struct curve_shape *shape);

/* Once a second. With `scarce`, allots the second half anew. False if nothing has been read. */
bool quotas_tend(struct quotas *quotas, uint64_t bytes_per_block, bool scarce);

/* What the curves take out of cache_size, and whether that has changed since this was asked. */
uint64_t quotas_overhead_bytes(const struct quotas *quotas);
bool quotas_overhead_changed(struct quotas *quotas);
