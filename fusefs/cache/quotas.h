/*
 * Quotas divide the cache among the processes that use the mount, so that a busy guest cannot evict
 * all of a quiet one's blocks. docs/design/quotas.md has the full rules.
 *
 * Every process has an account, which is charged for the slots of its blocks on the main list. Two
 * levels are set for it:
 *
 * - Its floor is its part of one half of the cache, which is divided by weight among the processes
 *   that have an image open. No other process can evict it below its floor.
 * - Its target is the floor plus its part of the other half. That half is allotted once a second,
 *   to the processes whose miss-ratio curves say that it saves the most reads (demand.c).
 *
 * Floors give isolation and targets give a good overall hit ratio; the even split is the compromise
 * between them. Nothing is reserved, so others may use what a process does not. The levels only
 * steer the choice of victims in placement.c. That reads them without a lock, so they can be
 * slightly out of date.
 *
 * Any thread may call these functions, with any other lock held.
 */
#pragma once

#include <sys/queue.h>

#include "cache/cache.h"
#include "cache/curve.h"

struct quotas *quotas_create(void);
void quotas_destroy(struct quotas *quotas);

/* Sets how many bytes there are to divide. */
void quotas_set_room(struct quotas *quotas, uint64_t bytes);

/* Opens an account, or returns NO_OWNER if all are in use. */
owner_id quotas_open(struct quotas *quotas);

/*
 * Closes an account, after which its blocks are charged to nobody. quotas_note_reads() must not be
 * running for this owner.
 */
void quotas_close(struct quotas *quotas, owner_id owner);

/*
 * Records that a process has an image open. A process's weight is the highest of its memberships'.
 */
struct membership {
	const atomic_uint *weight; /* set by the caller; valid until quotas_leave() */
	_Atomic owner_id owner;	   /* NO_OWNER before it joins, and once the account is closed */
	LIST_ENTRY(membership) link;
};

/* Attaches an unused membership to an open account. Returns whether it now belongs to `owner`. */
bool quotas_join(struct quotas *quotas, struct membership *membership, owner_id owner);
void quotas_leave(struct quotas *quotas, struct membership *membership);

/* Call this after changing a weight that a membership points to. */
void quotas_reweigh(struct quotas *quotas);

/*
 * A process's charge and its levels, in bytes of slots. All are 0 for a process that is gone. Floor
 * and target are 0 for one that has no image open.
 */
struct quota_usage {
	uint64_t bytes, floor, target;
	bool rereads; /* it has lately reread blocks, so that more cache would be of use to it */
};

struct quota_usage quotas_usage(const struct quotas *quotas, owner_id owner);

/*
 * Whether `taker` would still use a smaller fraction of its floor than `giver` does, if it took
 * over the charge for one block.
 */
bool quotas_is_lighter(const struct quotas *quotas, owner_id taker, owner_id giver);

/* A negative `bytes` is a refund. It does nothing if the owner's account has been closed. */
void quotas_charge(struct quotas *quotas, owner_id owner, int64_t bytes);

/* Images are told apart by the low 16 bits of their numbers. */
void quotas_charge_image(struct quotas *quotas, uint16_t image, int64_t bytes);
uint64_t quotas_image_bytes(const struct quotas *quotas, uint16_t image);

/* Feeds the process's curve and the mount's; see curve_note(). */
void quotas_note_reads(struct quotas *quotas, owner_id owner, const block_key *keys, size_t count,
		       size_t misses);

/* Classifies a long sequential read by this process, by whether it has been rereading blocks. */
enum pace quotas_stream_pace(const struct quotas *quotas, owner_id owner);

/* Takes a snapshot of a process's curve, or of the mount's for NO_OWNER. False if there is none. */
bool quotas_shape(struct quotas *quotas, owner_id owner, struct curve_shape *shape);

/*
 * Call this once a second. If the cache is full (`scarce`), it allots the second half anew;
 * otherwise each target is just the floor. Returns false, and changes no target, if nothing has
 * been read since the last call.
 */
bool quotas_tend(struct quotas *quotas, uint64_t bytes_per_block, bool scarce);

/*
 * The memory that the curves take out of cache_size, and whether that has changed since
 * quotas_overhead_changed() was last called.
 */
uint64_t quotas_overhead_bytes(const struct quotas *quotas);
bool quotas_overhead_changed(struct quotas *quotas);
