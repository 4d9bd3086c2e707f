/*
 * Estimates how much each process would gain from more cache, by its miss-ratio curve and its rate
 * of reads. The half of the cache that is not floors is allotted accordingly; see quotas.h.
 */
#include "cache/accounts.h"

#define MOUNT_SLOTS 32768
#define PROCESS_SLOTS 8192
#define MIN_SLOTS 1024

/*
 * This much curve memory is not counted in cache_size, so that the smallest cache has curves too.
 */
#define FREE_CURVE_BYTES MIB

/* A process's reread fraction is a moving average over about this many samples. */
#define REREAD_MEMORY 32

/* The allotted half of the cache is handed out in this many equal portions. */
#define PORTIONS 64

/* The weight of the past in a process's rate of reads, which is updated once a second. */
#define RATE_DECAY 0.9

void demand_start(struct quotas *quotas)
{
	quotas->curve = curve_create(MOUNT_SLOTS, random_seed());
	quotas->curve_bytes = curve_bytes(MOUNT_SLOTS);
}

static void add_curve_bytes(struct quotas *quotas, int64_t bytes)
{
	uint64_t before = quotas_overhead_bytes(quotas);

	quotas->curve_bytes += bytes;
	if (quotas_overhead_bytes(quotas) != before)
		quotas->overhead_changed = true;
}

uint64_t quotas_overhead_bytes(const struct quotas *quotas)
{
	uint64_t bytes = quotas->curve_bytes;

	return bytes - MIN(bytes, FREE_CURVE_BYTES);
}

bool quotas_overhead_changed(struct quotas *quotas)
{
	return atomic_exchange(&quotas->overhead_changed, false);
}

void demand_forget(struct quotas *quotas, struct account *account)
{
	if (!account->curve)
		return;
	curve_destroy(account->curve);
	add_curve_bytes(quotas, -(int64_t)account->curve_bytes);
	account->curve = NULL;
	account->allotted = account->new_blocks = account->reads_seen = 0;
	account->rereads = 0;
	account->rate = 0;
}

/*
 * Sizes a new curve. The first processes get fine curves and later ones coarse curves. Returns 0
 * once the curves' memory budget is spent.
 */
static size_t affordable_slots(const struct quotas *quotas)
{
	uint64_t spent = quotas->curve_bytes;

	if (spent + curve_bytes(PROCESS_SLOTS) <= FREE_CURVE_BYTES / 4 * 3 + quotas->room / 512)
		return PROCESS_SLOTS;
	return spent + curve_bytes(MIN_SLOTS) <= FREE_CURVE_BYTES + quotas->room / 64 ? MIN_SLOTS
										      : 0;
}

static struct curve *curve_of(struct quotas *quotas, struct account *account)
{
	size_t slots;

	if (account->curve || !(slots = affordable_slots(quotas)))
		return account->curve;
	WITH_LOCK(&quotas->lock);

	if (!account->curve) {
		account->curve = curve_create(slots, random_seed());
		account->curve_bytes = curve_bytes(slots);
		add_curve_bytes(quotas, (int64_t)account->curve_bytes);
	}
	return account->curve;
}

/* Threads may lose each other's updates, which only makes the average a little slower to adapt. */
static void follow_rereads(struct account *account, struct reuse reuse, size_t count)
{
	unsigned int samples = reuse.first + reuse.again;
	uint64_t rereads = account->rereads;

	if (samples) {
		rereads = (rereads * REREAD_MEMORY + (uint64_t)reuse.again * ALL_REREADS) /
			  (REREAD_MEMORY + samples);
		atomic_store_explicit(&account->rereads, rereads, memory_order_relaxed);
	}
	if (rereads > ALL_REREADS / 4 * 3)
		atomic_store_explicit(&account->new_blocks, 0, memory_order_relaxed);
	else
		bump(&account->new_blocks, count);
}

void quotas_note_reads(struct quotas *quotas, owner_id owner, const block_key *keys, size_t count,
		       size_t misses)
{
	struct account *account = &quotas->accounts[owner % ACCOUNTS];
	struct curve *curve = count && is_open(account, owner) ? curve_of(quotas, account) : NULL;

	curve_note(quotas->curve, keys, count, misses);
	if (curve)
		follow_rereads(account, curve_note(curve, keys, count, misses), count);
}

enum pace quotas_stream_pace(const struct quotas *quotas, owner_id owner)
{
	const struct account *account = &quotas->accounts[owner % ACCOUNTS];

	if (account->rereads > ALL_REREADS / 2)
		return PACE_STREAM;
	return account->new_blocks > quotas->room / BLOCK_BYTES ? PACE_BACKUP : PACE_FIRST_PASS;
}

bool quotas_shape(struct quotas *quotas, owner_id owner, struct curve_shape *shape)
{
	struct account *account = &quotas->accounts[owner % ACCOUNTS];
	WITH_LOCK(&quotas->lock);
	struct curve *curve = !owner			? quotas->curve
			      : is_open(account, owner) ? account->curve
							: NULL;

	if (curve)
		curve_shape(curve, shape);
	return curve;
}

struct bid {
	struct account *account;
	size_t portions;
	float saved[PORTIONS + 1]; /* storage reads per second that each further portion saves */
};

/* Works out from a process's curve what each portion above its floor would save. */
static void make_bid_locked(const struct quotas *quotas, struct bid *bid, struct curve_shape *shape,
			    uint64_t bytes_per_block)
{
	struct account *account = bid->account;
	double blocks =
		(double)quotas_usage(quotas, account->last_owner).floor / (double)bytes_per_block;
	double portion = (double)quotas->room / 2 / PORTIONS / (double)bytes_per_block;

	ASSERT_LOCKED(&quotas->lock);
	shape_straighten(shape);
	for (size_t i = 0; i < PORTIONS; i++)
		bid->saved[i] = (float)(account->rate *
					(shape_miss(shape, blocks + portion * (double)i) -
					 shape_miss(shape, blocks + portion * (double)(i + 1))));
}

/*
 * Gives each portion in turn to the process that would save the most with it. The greedy choice
 * works because the curves are convex: no portion saves more than the one before it.
 */
static void auction_locked(const struct quotas *quotas, struct bid *bids, size_t count)
{
	ASSERT_LOCKED(&quotas->lock);
	for (size_t left = PORTIONS; left && count; left--) {
		struct bid *best = bids;

		for (struct bid *bid = bids; bid < bids + count; bid++)
			if (bid->saved[bid->portions] > best->saved[best->portions])
				best = bid;
		if (best->saved[best->portions] <= 0)
			break;
		best->portions++;
	}
	for (const struct bid *bid = bids; bid < bids + count; bid++)
		bid->account->allotted = quotas->room / 2 / PORTIONS * bid->portions;
}

bool quotas_tend(struct quotas *quotas, uint64_t bytes_per_block, bool scarce)
{
	AUTO_FREE struct curve_shape *shape = NULL;
	AUTO_FREE struct bid *bids = NULL;
	nanoseconds now = monotonic_now();
	uint64_t reads = curve_tend(quotas->curve, now);
	size_t count = 0;
	WITH_LOCK(&quotas->lock);

	/* While nobody reads, rates do not decay and the allotments stay as they are. */
	if (reads == quotas->reads_seen)
		return false;
	quotas->reads_seen = reads;
	shape = must_alloc(sizeof(*shape));
	for (struct account *account = quotas->accounts; account < quotas->accounts + ACCOUNTS;
	     account++) {
		if (!account->curve)
			continue;
		reads = curve_tend(account->curve, now);
		account->rate = account->rate * RATE_DECAY +
				(double)(reads - account->reads_seen) * (1 - RATE_DECAY);
		account->reads_seen = reads;
		if (!scarce || !account->weight) {
			account->allotted = 0;
			continue;
		}
		bids = must_realloc(bids, (count + 1) * sizeof(*bids));
		bids[count] = (struct bid){ .account = account };
		curve_shape(account->curve, shape);
		make_bid_locked(quotas, &bids[count++], shape, bytes_per_block);
	}
	auction_locked(quotas, bids, count);
	return true;
}
