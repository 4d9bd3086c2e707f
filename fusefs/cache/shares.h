/*
 * Who has how much of the cache, and who should. docs/shares.md has the rules.
 *
 * Every process that uses the mount has an account. Half of the cache is divided by weight among
 * those with an image open, as floors; the other half is allotted by their miss-ratio curves. Any
 * thread may call in, with any other lock held.
 */
#pragma once

#include <sys/queue.h>

#include "cache/cache.h"
#include "cache/curve.h"

struct shares *shares_create(void);
void shares_destroy(struct shares *shares);

/* The memory that is divided. */
void shares_set_room(struct shares *shares, uint64_t bytes);

/* Returns NO_OWNER when there are too many. The blocks of a closed account are nobody's. */
owner_id shares_open(struct shares *shares);

/* Not while shares_note_reads() is running for it. */
void shares_close(struct shares *shares, owner_id owner);

/* That a process has an image open. It weighs as much as the heaviest one that it has. */
struct tenancy {
	const atomic_uint *weight; /* set by the caller, and valid until it leaves */
	_Atomic owner_id owner;	   /* NO_OWNER before it joins, and once the account is closed */
	LIST_ENTRY(tenancy) link;
};

/* Returns false if the tenancy is another's. */
bool shares_join(struct shares *shares, struct tenancy *tenancy, owner_id owner);
void shares_leave(struct shares *shares, struct tenancy *tenancy);

/* After weights have changed. */
void shares_reweigh(struct shares *shares);

/* In bytes of slots. All are 0 for a process that is gone, and floor and target if it has no image.
 */
struct standing {
	uint64_t bytes, floor, target;
	bool rereads; /* it has lately come back to blocks, so that a share is of use to it */
};

struct standing shares_standing(const struct shares *shares, owner_id owner);

/* Whether one process would still use less of its floor than another, if it took a block over. */
bool shares_is_lighter(const struct shares *shares, owner_id taker, owner_id giver);

void shares_charge(struct shares *shares, owner_id owner, int64_t bytes);

/* Images are told apart by the low 16 bits of their numbers. */
void shares_charge_image(struct shares *shares, uint16_t image, int64_t bytes);
uint64_t shares_image_bytes(const struct shares *shares, uint16_t image);

/* Feeds the process's curve and the mount's; see curve_note(). */
void shares_note_reads(struct shares *shares, owner_id owner, const block_key *keys, size_t count,
		       size_t misses);

/* What kind of long sequential read this process is making. */
enum pace shares_stream_pace(const struct shares *shares, owner_id owner);

/* NO_OWNER gives the mount's. Returns false if there is no curve. */
bool shares_shape(struct shares *shares, owner_id owner, struct curve_shape *shape);

/* Once a second. With `scarce`, allots the second half anew. False if nothing has been read. */
bool shares_tend(struct shares *shares, uint64_t bytes_per_block, bool scarce);

/* What the curves take out of cache_size, and whether that has changed since this was asked. */
uint64_t shares_billed_bytes(const struct shares *shares);
bool shares_bill_changed(struct shares *shares);
