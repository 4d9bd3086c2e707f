/*
 * Updates the cache, the disk tier and the index from the blocks of a read. This runs after the
 * reply, except for any hashing that the reply depends on.
 */
#include "image/read.h"

static bool is_whole(const struct read *read, size_t i)
{
	uint64_t start = (read->range.first + i) * BLOCK_BYTES;

	return start >= read->offset && start + BLOCK_BYTES <= read->end;
}

static bool is_left_to_reader(const struct read *read, size_t i)
{
	return !read->blocks[i].shared && is_whole(read, i) &&
	       is_left_to_guest(read->image, read->request_context, read->blocks[i].bytes);
}

void read_offer(const struct read *read, size_t i, enum cache_arrival arrival)
{
	if (!is_left_to_reader(read, i))
		cache_offer(read->image->set->cache, &read->contents[i].digest,
			    read->blocks[i].bytes, read->user, arrival);
}

/* Hashes a block from storage, and compares it with the digest that was expected, if any. */
static int check_block(struct read *read, size_t i)
{
	struct block *block = &read->blocks[i];
	struct content found = content_of(block->bytes);
	bool from_peer = read->provenances[i].from_peer;
	bool known = read->contents[i].kind != CONTENT_UNKNOWN && !from_peer;
	bool as_expected = content_equal(&found, &read->contents[i]);

	if (from_peer)
		remote_digests_report_check(read->image, &read->provenances[i], as_expected);
	else if (known && !as_expected)
		coherence_report_stale(read->image, read->id);
	if ((from_peer || known) && !as_expected)
		return -EAGAIN;
	/* Store only if it differs: other requests may be reading a pending fetch's digest. */
	if (!as_expected)
		read->contents[i] = found;
	block->state = BLOCK_FOUND;
	block->should_learn = !known && block->source != SOURCE_ZERO && read->may_learn;
	read->unchecked--;
	if (found.kind != CONTENT_DATA)
		return 0;
	/*
	 * Admission goes by the count, so it must precede the offer. Blocks that were looked up in
	 * the cache have been counted there, which leaves the unknown and the sampled ones.
	 */
	if (!known && (!from_peer || read->provenances[i].sampled))
		cache_count_read(read->image->set->cache, &found.digest, read->user);
	read_offer(read, i, ARRIVAL_READ);
	return 0;
}

int read_check(struct read *read, bool in_backlog)
{
	int error = 0;

	for (size_t i = 0; read->unchecked && i < read->count && !error; i++) {
		if (in_backlog && i % LEARNING_STEP == LEARNING_STEP - 1)
			backlog_pause();
		if (read->blocks[i].state == BLOCK_UNCHECKED)
			error = check_block(read, i);
	}
	return error;
}

void read_end_fetches(struct read *read)
{
	for (struct block *block = read->blocks; block < read->blocks + read->count; block++) {
		if (block->fetching)
			pending_fetch_end(&block->fetch,
					  block->state == BLOCK_FOUND ? block->bytes : NULL);
		block->fetching = false;
	}
}

/* Tells the disk tier of every data block, wherever it came from. */
static void exchange_with_tier(const struct read *read)
{
	struct tier *tier = read->image->set->tier;

	for (size_t i = 0; tier && i < read->count; i++) {
		if (read->contents[i].kind != CONTENT_DATA || read->blocks[i].state != BLOCK_FOUND)
			continue;
		if (read->blocks[i].source == SOURCE_DISK)
			read_offer(read, i, ARRIVAL_READ);
		tier_offer(tier, &read->contents[i].digest, read->blocks[i].bytes,
			   read->user.pace == PACE_BACKUP ? TIER_BACKUP : TIER_READ);
	}
}

/* Collects blocks for request_end(), and lets the cache drop those that the guest will keep. */
static void track_blocks(const struct read *read)
{
	for (size_t i = 0; i < read->count && read->request_context->tracked; i++) {
		bool uncached = is_left_to_reader(read, i) &&
				(!read->pins[i].bytes ||
				 cache_hand_back(read->image->set->cache, &read->pins[i],
						 read->request_context->owner));

		if (is_whole(read, i))
			track_block(read->image, read->request_context, read->range.first + i,
				    &read->contents[i], read->blocks[i].bytes, uncached);
	}
}

/* Feeds the miss-ratio curves. */
static void note_demand(const struct read *read)
{
	block_key keys[MAP_MAX_BLOCKS];
	size_t count = 0, misses = 0;

	for (size_t i = 0; i < read->count; i++) {
		if (read->contents[i].kind != CONTENT_DATA)
			continue;
		keys[count++] = digest_key(&read->contents[i].digest);
		misses += read->blocks[i].source == SOURCE_STORAGE;
	}
	quotas_note_reads(cache_quotas(read->image->set->cache), read->user.owner, keys, count,
			  misses);
}

/* This overwrites read->contents, so it must come last. */
static void add_to_index(struct read *read)
{
	bool any = false;

	for (size_t i = 0; i < read->count; i++) {
		any |= read->blocks[i].should_learn;
		if (!read->blocks[i].should_learn)
			read->contents[i].kind = CONTENT_UNKNOWN;
	}
	if (!any)
		return;
	range_learn(&read->hold, read->image->map, read->id, read->range, read->contents);
	committer_note_work(read->image);
}

static bool has_expected_content(const struct read *read)
{
	for (size_t i = 0; i < read->count; i++)
		if (read->contents[i].kind != CONTENT_UNKNOWN)
			return true;
	return false;
}

void read_learn(struct read *read)
{
	if (read->unchecked) {
		range_downgrade(&read->hold);
		CLEANUP(backlog_leave)
		struct backlog_entry entry = backlog_enter(BACKLOG_VALUABLE, read->buffer.size);

		/*
		 * The reply had only storage's bytes, so it was right even if the index is stale. A
		 * full backlog may drop the learning, but not the comparison with known digests,
		 * which is how a stale index is found.
		 */
		if (entry.admitted || has_expected_content(read))
			read_check(read, entry.admitted);
		read_end_fetches(read);
	}
	exchange_with_tier(read);
	track_blocks(read);
	note_demand(read);
	if (read->hold.will_learn)
		add_to_index(read);
}
