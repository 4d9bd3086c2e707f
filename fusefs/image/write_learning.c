/* Hashes the blocks of a finished write, and completes partial ones. See write_learning.h. */
#include "image/write_learning.h"

#include "image/internal.h"

static struct block_range whole_blocks(uint64_t offset, size_t length)
{
	block_no first = howmany(offset, BLOCK_BYTES);

	return (struct block_range){ first, MAX(first, (offset + length) / BLOCK_BYTES) };
}

static void note_replaced(struct image *image, struct request_context *request_context,
			  struct block_range range)
{
	struct content contents[MAP_MAX_BLOCKS];

	map_lookup(image->map, range, contents);
	for (size_t i = 0; i < range.end - range.first; i++)
		request_note_replaced(request_context, &contents[i]);
}

static void add_partial(struct write_learning *learning, block_no number)
{
	struct partial_block *block = &learning->partial[learning->partial_count++];

	block->number = number;
	block->id = map_lookup(learning->image->map, (struct block_range){ number, number + 1 },
			       &block->content);
	fragment_get(block->id, number, &block->fragment);
}

void write_learning_prepare(struct write_learning *learning, struct image *image,
			    struct request_context *request_context,
			    const struct write_request *request)
{
	struct block_range touched = blocks_under(request->offset, request->length);
	struct block_range whole = whole_blocks(request->offset, request->length);

	learning->image = image;
	learning->request_context = request_context;
	learning->request = request;
	learning->partial_count = 0;
	if (request_context->tracked)
		note_replaced(image, request_context, whole);
	if (touched.first < whole.first)
		add_partial(learning, touched.first);
	if (whole.end < touched.end)
		add_partial(learning, whole.end);
}

static void offer(const struct write_learning *learning, const struct content *content,
		  const void *bytes)
{
	if (content->kind == CONTENT_DATA)
		cache_offer(learning->image->set->cache, &content->digest, bytes,
			    cache_user_of(learning->image, learning->request_context->owner),
			    ARRIVAL_SPARE);
}

static void learn_whole(const struct write_learning *learning, struct range_hold *hold, map_id id)
{
	const struct write_request *request = learning->request;
	struct block_range whole = whole_blocks(request->offset, request->length);
	struct content contents[MAP_MAX_BLOCKS];

	for (size_t i = 0; i < whole.end - whole.first; i++) {
		const char *bytes = (const char *)request->data +
				    ((whole.first + i) * BLOCK_BYTES - request->offset);

		if (id && i % LEARNING_STEP == LEARNING_STEP - 1)
			backlog_pause();
		contents[i] = id ? content_of(bytes) : (struct content){ .kind = CONTENT_UNKNOWN };
		track_block(learning->image, learning->request_context, whole.first + i,
			    &contents[i], bytes, false);
		if (id && !is_left_to_guest(learning->image, learning->request_context, bytes))
			offer(learning, &contents[i], bytes);
	}
	range_learn(hold, learning->image->map, id, whole, contents);
}

/*
 * Merges the written bytes with what is known of the rest of the block. The result is kept as a
 * fragment even if it is complete, since the next write may come before the block is learned.
 */
static void merge_partial(const struct write_learning *learning, struct partial_block *block)
{
	const struct write_request *request = learning->request;
	struct fragment *fragment = &block->fragment;
	uint64_t start = block->number * BLOCK_BYTES;
	size_t from = MAX(request->offset, start) - start;
	size_t to = MIN(request->offset + request->length - start, BLOCK_BYTES);

	if (block->content.kind == CONTENT_ZERO) {
		memset(fragment->bytes, 0, BLOCK_BYTES);
		fragment->sectors = ALL_SECTORS;
	} else if (block->content.kind == CONTENT_DATA && fragment->sectors != ALL_SECTORS) {
		bool found = cache_copy(learning->image->set->cache, &block->content.digest,
					fragment->bytes);

		fragment->sectors = found ? ALL_SECTORS : 0;
	}
	memcpy(fragment->bytes + from,
	       (const char *)request->data + (start + from - request->offset), to - from);
	for (size_t sector = howmany(from, SECTOR_BYTES); sector < to / SECTOR_BYTES; sector++)
		fragment->sectors |= 1U << sector;
	if (fragment->sectors)
		fragment_put(block->id, block->number, fragment);
}

static void learn_partial(const struct write_learning *learning, struct range_hold *hold,
			  const struct partial_block *block)
{
	struct content content = content_of(block->fragment.bytes);

	offer(learning, &content, block->fragment.bytes);
	range_learn(hold, learning->image->map, block->id,
		    (struct block_range){ block->number, block->number + 1 }, &content);
}

void write_learning_finish(struct write_learning *learning, struct range_hold *hold, map_id id)
{
	for (size_t i = 0; i < learning->partial_count; i++)
		if (learning->partial[i].id == id)
			merge_partial(learning, &learning->partial[i]);
	range_downgrade(hold);
	CLEANUP(backlog_leave)
	struct backlog_entry entry = backlog_enter(BACKLOG_OPTIONAL, learning->request->length);

	/* While commits lag, the index has no room for the digests, so none is computed. */
	if (!entry.admitted || map_is_crowded(learning->image->map))
		id = 0;
	learn_whole(learning, hold, id);
	for (size_t i = 0; i < learning->partial_count; i++)
		if (learning->partial[i].id == id &&
		    learning->partial[i].fragment.sectors == ALL_SECTORS)
			learn_partial(learning, hold, &learning->partial[i]);
}
