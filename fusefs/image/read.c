/*
 * The path of a read up to its reply; read_learning.c has what follows.
 *
 * The index gives each block as zeros, a digest, or unknown. Zeros and cached blocks need no I/O,
 * and if that is all of them, the reply is sent straight from pinned cache memory. Otherwise the
 * read gets a buffer, and fetch_missing() tries the other sources in turn:
 *
 * 1. For each missing block that has a digest, the read leads a pending fetch, or follows another
 *    request's (see pending_fetch.h).
 * 2. The blocks that it leads are sought in guests' RAM, in the disk tier, and then at peers.
 * 3. What is still missing and not awaited, including every unknown block, is read from storage.
 * 4. The read ends its own fetches, and waits for those that it follows. Any that fail or time out
 *    are read from storage too.
 *
 * Bytes from those three are checked against their digests at once. Bytes from storage are
 * right by definition, but hashing them is how a stale index is found. A reply that has only
 * storage's bytes is sent first, and is hashed and ends its fetches afterwards, which keeps SHA-256
 * out of its latency. A reply that also relies on digests waits for the hashing, since one stale
 * digest casts doubt on the others. After a mismatch the read starts again without the index.
 */
#include "image/read.h"

#include "cache/adoption.h"

static void supply(struct read *read, size_t i, enum read_source source, const void *bytes)
{
	read->blocks[i].state = BLOCK_FOUND;
	read->blocks[i].source = source;
	read->blocks[i].bytes = bytes;
	read->missing--;
}

static uint8_t *buffer_for(const struct read *read, size_t i)
{
	return read->buffer.bytes + i * BLOCK_BYTES;
}

/*
 * Supplies a block from its pin, unless its memory is damaged. A compressed block is expanded into
 * the read's buffer, which must exist by then.
 */
static bool supply_pinned(struct read *read, size_t i)
{
	const void *bytes =
		cache_open_pin(&read->pins[i], read->buffer.bytes ? buffer_for(read, i) : NULL);

	if (bytes) {
		supply(read, i, SOURCE_CACHE, bytes);
	} else {
		cache_unpin(read->image->set->cache, &read->pins[i]);
		read->pins[i].bytes = NULL;
	}
	return bytes;
}

/* Pins the cached blocks, except those that must come from storage to test a peer's digest. */
static void pin_cached(struct read *read)
{
	for (size_t first = 0, end; first < read->count; first = end + 1) {
		for (end = first; end < read->count && !read->provenances[end].sampled; end++)
			;
		cache_begin_reads(read->image->set->cache, read->contents + first, end - first,
				  read->user, read->pins + first);
		if (end < read->count)
			read->pins[end].bytes = NULL;
	}
}

static void take_from_memory(struct read *read)
{
	memset(read->provenances, 0, read->count * sizeof(struct provenance));
	if (read->use_index)
		read->id = map_lookup(read->image->map, read->range, read->contents);
	else
		memset(read->contents, 0, read->count * sizeof(struct content));
	if (read->use_index && read->image->set->remote_digests.trusted)
		remote_digests_fill(read->image, read->range, read->contents, read->provenances);
	pin_cached(read);
	for (size_t i = 0; i < read->count; i++) {
		read->blocks[i] = (struct block){ .state = BLOCK_WANTED };
		read->uses_remote_digests |= read->provenances[i].from_peer;
		if (read->contents[i].kind == CONTENT_ZERO && !read->provenances[i].sampled)
			supply(read, i, SOURCE_ZERO, zero_block);
		else if (read->pins[i].bytes && read->pins[i].length == BLOCK_BYTES)
			supply_pinned(read, i);
		else if (read->pins[i].bytes)
			read->compressed++;
	}
}

/*
 * Allocates the buffer, and expands the compressed hits into it. That never waits, so the buffer
 * counts against the read budget only if there are real misses.
 */
static int get_buffer(struct read *read)
{
	size_t bytes = read->count * BLOCK_BYTES;

	if (read->missing > read->compressed)
		read->reservation = read_budget_reserve(&read->image->read_budget, bytes);
	read->buffer = buffer_get(bytes);
	if (!read->buffer.bytes)
		return -ENOMEM;
	for (size_t i = 0; i < read->count && read->compressed; i++)
		if (read->pins[i].bytes && read->blocks[i].state == BLOCK_WANTED)
			supply_pinned(read, i);
	return 0;
}

/* Supplies the blocks that are still in an earlier worker's cache. Adoption will bring them in. */
static void take_unadopted(struct read *read)
{
	for (size_t i = 0; i < read->count; i++) {
		struct wanted_block wanted = { .digest = &read->contents[i].digest,
					       .destination = buffer_for(read, i) };

		if (read->blocks[i].state != BLOCK_WANTED ||
		    read->contents[i].kind != CONTENT_DATA || read->provenances[i].sampled)
			continue;
		cache_find_unadopted(read->image->set->cache, &wanted);
		if (wanted.found)
			supply(read, i, SOURCE_CACHE, wanted.destination);
	}
}

static bool try_cache_again(struct read *read, size_t i)
{
	read->blocks[i].counted = true;
	return cache_read_again(read->image->set->cache, &read->contents[i].digest, read->user,
				&read->pins[i]) &&
	       supply_pinned(read, i);
}

static void begin_fetches(struct read *read)
{
	for (size_t i = 0; i < read->count; i++) {
		struct block *block = &read->blocks[i];

		if (block->state != BLOCK_WANTED || read->contents[i].kind != CONTENT_DATA ||
		    read->provenances[i].sampled)
			continue;
		block->fetching = pending_fetch_begin(&block->fetch, &read->contents[i].digest,
						      buffer_for(read, i));
		/* The previous leader may have cached the block since our miss. */
		if (block->fetching)
			try_cache_again(read, i);
		else
			block->state = BLOCK_AWAITED;
	}
}

/*
 * Supplies the blocks that a source has just filled in. Those of guests and peers are offered to
 * the cache now, on terms that only the source knows; read_learn() offers the disk tier's.
 */
static void accept_found(struct read *read, const struct wanted_block *wanted, size_t count,
			 enum read_source source)
{
	for (const struct wanted_block *block = wanted; block < wanted + count; block++) {
		size_t i = ((uint8_t *)block->destination - read->buffer.bytes) / BLOCK_BYTES;

		if (read->blocks[i].state != BLOCK_WANTED)
			continue;
		read->blocks[i].shared = block->shared && !block->found;
		if (!block->found)
			continue;
		supply(read, i, source, block->destination);
		if (source == SOURCE_DISK)
			continue;
		read_offer(read, i,
			   source == SOURCE_GUEST ? ARRIVAL_SPARE
			   : block->kept	  ? ARRIVAL_YIELDED
						  : ARRIVAL_FETCHED);
	}
}

/* Each source checks the bytes against the digest before it reports a block as found. */
static void take_from_other_copies(struct read *read)
{
	struct wanted_block wanted[MAP_MAX_BLOCKS];
	size_t count = 0;

	for (size_t i = 0; i < read->count; i++)
		if (read->blocks[i].fetching && read->blocks[i].state == BLOCK_WANTED)
			wanted[count++] =
				(struct wanted_block){ .digest = &read->contents[i].digest,
						       .destination = buffer_for(read, i) };
	guests_fetch(read->request_context->set, read->request_context, wanted, count);
	accept_found(read, wanted, count, SOURCE_GUEST);
	read->late_reads = tier_fetch(read->image->set->tier, wanted, count);
	accept_found(read, wanted, count, SOURCE_DISK);
	peers_fetch(read->image->set->peers, wanted, count);
	accept_found(read, wanted, count, SOURCE_PEER);
}

static void await_other_fetches(struct read *read, bool may_wait)
{
	for (size_t i = 0; i < read->count; i++) {
		if (read->blocks[i].state != BLOCK_AWAITED)
			continue;
		read->blocks[i].state = BLOCK_WANTED;
		/*
		 * The leader has filled our buffer. Look in the cache anyway: a hit by a second
		 * process sets SLOT_SHARED, which keeps the block from being dropped.
		 */
		if (pending_fetch_wait(&read->blocks[i].fetch, may_wait) &&
		    !try_cache_again(read, i))
			supply(read, i, SOURCE_CACHE, buffer_for(read, i));
	}
}

/* Supplies the blocks of a run from storage. Returns -EAGAIN if the read must start again. */
static int accept_run(struct read *read, const struct backing_run *run)
{
	struct hole_finder holes = { .queue = &read->image->io, .backing = read->backing };
	size_t first = run->offset / BLOCK_BYTES - read->range.first;
	uint64_t reached = run->offset + run->got;

	if (run->got < run->length && reached < read->end) {
		/* The file has shrunk behind the mount. */
		if (read->use_index)
			return image_revalidate(read->image) ?: -EAGAIN;
		read->end = MAX(reached, read->offset);
	}
	for (size_t i = first; i < first + run->length / BLOCK_BYTES; i++) {
		bool zeros = !read->bypass && !memcmp(buffer_for(read, i), zero_block, BLOCK_BYTES);

		supply(read, i,
		       is_hole(&holes, read->range.first + i, zeros) ? SOURCE_ZERO : SOURCE_STORAGE,
		       buffer_for(read, i));
		if (!read->bypass) {
			read->blocks[i].state = BLOCK_UNCHECKED;
			read->unchecked++;
		}
	}
	return 0;
}

static int take_from_storage(struct read *read)
{
	struct backing_run runs[MAX_RUNS];
	size_t count = 0, blocks = 0;
	nanoseconds began;
	int error;

	for (size_t i = 0; i < read->count; i++) {
		if (read->blocks[i].state == BLOCK_WANTED) {
			backing_add_block(runs, &count, read->range.first + i, buffer_for(read, i));
			blocks++;
		}
	}
	if (!count)
		return 0;
	if (!read->bypass)
		tier_pace(read->image->set->tier, blocks);
	began = monotonic_now();
	error = backing_read(&read->image->io, read->backing, runs, count);
	if (error) {
		coherence_note_error(read->image, read->backing, error);
	} else {
		nanoseconds time = monotonic_now() - began;

		peers_note_storage(read->image->set->peers, time, blocks);
		tier_note_storage(read->image->set->tier, time);
	}
	for (size_t i = 0; i < count && !error; i++)
		error = accept_run(read, &runs[i]);
	/*
	 * A reply that relies on digests waits for the check, which may show them to be stale. One
	 * that has only storage's bytes is checked after it is sent.
	 */
	if (!error && (read->unchecked < read->count || read->uses_remote_digests))
		error = read_check(read, false);
	return error;
}

static int fetch_missing(struct read *read)
{
	int error;

	read->may_learn = read->use_index && coherence_may_learn(read->image);
	take_unadopted(read);
	begin_fetches(read);
	take_from_other_copies(read);
	error = take_from_storage(read);
	if (error || !read->unchecked)
		read_end_fetches(read);
	await_other_fetches(read, !error);
	if (!error && read->missing)
		error = take_from_storage(read);
	return error;
}

/* Updates the counters before replying, so that a reader that has its bytes finds them counted. */
static void deliver_reply(const struct read *read, image_deliver_fn *deliver, void *context)
{
	uint64_t by_source[SOURCE_COUNT] = { 0 };
	struct iovec pieces[MAP_MAX_BLOCKS];
	size_t count = 0;

	ASSERT(!read->missing);
	for (uint64_t at = read->offset; at < read->end;) {
		const struct block *block = &read->blocks[at / BLOCK_BYTES - read->range.first];
		char *start = (char *)block->bytes + at % BLOCK_BYTES;
		size_t length = MIN(BLOCK_BYTES - at % BLOCK_BYTES, read->end - at);

		if (count &&
		    (char *)pieces[count - 1].iov_base + pieces[count - 1].iov_len == start)
			pieces[count - 1].iov_len += length;
		else
			pieces[count++] = (struct iovec){ start, length };
		by_source[block->source] += length;
		at += length;
	}
	for (int source = 0; source < SOURCE_COUNT; source++)
		if (by_source[source])
			bump(&read->image->read_bytes[source], by_source[source]);
	request_count_read(read->request_context, by_source);
	deliver(context, pieces, count);
}

static void release_resources(struct read *read)
{
	for (size_t i = 0; i < read->count; i++) {
		if (read->pins[i].bytes && read->blocks[i].counted)
			cache_unpin(read->image->set->cache, &read->pins[i]);
		else if (read->pins[i].bytes)
			cache_end_read(read->image->set->cache, &read->pins[i], read->user);
	}
	buffer_put(&read->buffer);
	read_budget_release(&read->reservation);
}

/* One attempt. Returns -EAGAIN, without replying, if the digests or the size proved stale. */
static int read_once(struct read *read, size_t length, image_deliver_fn *deliver, void *context)
{
	int error = coherence_check(read->image, read->offset + length);
	uint64_t size = read->image->size;

	if (error)
		return error;
	if (read->offset >= size || !length) {
		deliver(context, NULL, 0);
		return 0;
	}
	read->end = MIN(read->offset + length, size);
	read->range = blocks_under(read->offset, read->end - read->offset);
	read->missing = read->count = read->range.end - read->range.first;
	ASSERT(read->count <= MAP_MAX_BLOCKS);
	read->compressed = read->unchecked = 0;
	read->uses_remote_digests = false;
	read->buffer.bytes = NULL;
	read->reservation = (struct reservation){ 0 };
	take_from_memory(read);
	if (read->missing)
		error = get_buffer(read);
	if (read->missing && !error) {
		error = fetch_missing(read);
		read->hold.will_learn = !error;
	}
	if (!error) {
		deliver_reply(read, deliver, context);
		read_learn(read);
	}
	release_resources(read);
	return error;
}

int image_read(struct image *image, const struct backing *backing,
	       struct request_context *request_context, uint64_t offset, size_t length,
	       image_deliver_fn *deliver, void *context, struct late_reads **late_reads)
{
	struct read read;
	int error;

	if (length > IMAGE_MAX_BYTES)
		return -EINVAL;
	io_queue_enter(&image->io);
	range_acquire(&image->ranges, &read.hold, blocks_under(offset, length), RANGE_SHARED);
	read.image = image;
	read.backing = backing;
	read.request_context = request_context;
	read.user = cache_user_of(image, request_context->owner);
	if (streams_note(&image->streams, offset, length))
		read.user.pace =
			quotas_stream_pace(cache_quotas(image->set->cache), request_context->owner);
	read.offset = offset;
	read.bypass = image->bypass;
	read.use_index = !read.bypass;
	read.late_reads = NULL;
	error = read_once(&read, length, deliver, context);
	*late_reads = read.late_reads;
	if (error == -EAGAIN) {
		read.use_index = false;
		error = read_once(&read, length, deliver, context);
	}
	range_release(&read.hold);
	return error;
}

bool image_read_last_byte(struct image *image, uint64_t *size, uint8_t *byte)
{
	CLEANUP(range_release) struct range_hold hold = { 0 };
	bool found;

	*size = image->size;
	if (!*size)
		return false;
	/*
	 * This read goes through the page cache. A concurrent direct write would leave the page
	 * stale, and a later buffered write could use it.
	 */
	range_acquire(&image->ranges, &hold, blocks_under(*size - 1, 1), RANGE_SHARED);
	found = pread(image->fd, byte, 1, (off_t)*size - 1) == 1;
	backing_drop_pages(image->fd, *size - 1, 1);
	return found;
}
