/*
 * Keeps uncommitted changes as a hash table of chunks, plus spans of chunks that were forgotten
 * whole, and accounts for their memory.
 */
#include "index/pending.h"

/* A pending chunk's memory, with the allocator's headers and its part of the hash table. */
#define CHUNK_COST (sizeof(struct pending_chunk) + 48)

/* Every lookup searches the spans, so each is charged enough to bring on a commit soon. */
#define SPAN_COST 1024

/* A range with at least this many whole chunks is forgotten as a span, not block by block. */
#define SPAN_CHUNKS 16

static _Atomic uint64_t total_bytes;

static void charge(struct pending *pending, ssize_t bytes)
{
	pending->bytes += bytes;
	bump(&total_bytes, bytes);
}

uint64_t pending_total_bytes(void)
{
	return total_bytes;
}

static struct pending_chunk *as_chunk(struct table_link *link)
{
	return link ? container_of(link, struct pending_chunk, link) : NULL;
}

void pending_set(struct pending *pending, block_no block, const struct content *content)
{
	struct pending_chunk *entry = as_chunk(table_find(&pending->chunks, block / CHUNK_BLOCKS));

	if (!entry) {
		entry = must_alloc(sizeof(*entry));
		table_insert(&pending->chunks, &entry->link, block / CHUNK_BLOCKS);
		charge(pending, CHUNK_COST);
	}
	if (content->kind == CONTENT_DATA && entry->capacity < CHUNK_BLOCKS &&
	    chunk_count(entry->chunk.data) == entry->capacity) {
		size_t capacity = MIN(CHUNK_BLOCKS, 2 * entry->capacity + 1);

		entry->chunk.digests =
			must_realloc(entry->chunk.digests, capacity * sizeof(struct digest));
		charge(pending, (ssize_t)((capacity - entry->capacity) * sizeof(struct digest)));
		entry->capacity = capacity;
	}
	entry->touched |= chunk_bit(block % CHUNK_BLOCKS);
	chunk_set(&entry->chunk, block % CHUNK_BLOCKS, content);
}

static void remove_chunks(struct pending *pending, struct chunk_span span)
{
	struct table_link *link = table_next(&pending->chunks, NULL);

	while (link) {
		struct pending_chunk *entry = as_chunk(link);

		link = table_next(&pending->chunks, link);
		if (entry->link.key < span.first || entry->link.key >= span.end)
			continue;
		table_remove(&pending->chunks, &entry->link);
		charge(pending, -(ssize_t)(CHUNK_COST + entry->capacity * sizeof(struct digest)));
		free(entry->chunk.digests);
		free(entry);
	}
}

static void drop_span(struct pending *pending, struct chunk_span span)
{
	size_t count = pending->dropped_count;

	remove_chunks(pending, span);
	for (size_t i = 0; i < count; i++)
		if (pending->dropped[i].first <= span.first && span.end <= pending->dropped[i].end)
			return;
	if (count && pending->dropped[count - 1].end == span.first) {
		pending->dropped[count - 1].end = span.end;
		return;
	}
	pending->dropped = must_realloc(pending->dropped, (count + 1) * sizeof(span));
	pending->dropped[pending->dropped_count++] = span;
	charge(pending, SPAN_COST);
}

static bool is_dropped(const struct pending *pending, chunk_no number)
{
	for (size_t i = 0; i < pending->dropped_count; i++)
		if (number >= pending->dropped[i].first && number < pending->dropped[i].end)
			return true;
	return false;
}

bool pending_has_dropped(const struct pending *pending, block_no block)
{
	return !table_find(&pending->chunks, block / CHUNK_BLOCKS) &&
	       is_dropped(pending, block / CHUNK_BLOCKS);
}

static void forget_each(struct pending *pending, block_no first, block_no end)
{
	for (block_no block = first; block < end; block++)
		if (!pending_has_dropped(pending, block))
			pending_set(pending, block, &(struct content){ .kind = CONTENT_UNKNOWN });
}

void pending_forget(struct pending *pending, struct block_range range)
{
	struct chunk_span whole = { howmany(range.first, CHUNK_BLOCKS), range.end / CHUNK_BLOCKS };

	if (whole.end < whole.first + SPAN_CHUNKS) {
		forget_each(pending, range.first, range.end);
		return;
	}
	drop_span(pending, whole);
	forget_each(pending, range.first, whole.first * CHUNK_BLOCKS);
	forget_each(pending, whole.end * CHUNK_BLOCKS, range.end);
}

void pending_lookup(const struct pending *pending, struct block_range range, bool *decided,
		    struct content *contents)
{
	const struct pending_chunk *entry = NULL;
	bool dropped = false;

	for (block_no block = range.first; pending->bytes && block < range.end; block++) {
		size_t i = block - range.first, position = block % CHUNK_BLOCKS;

		if (!i || !position) {
			entry = as_chunk(table_find(&pending->chunks, block / CHUNK_BLOCKS));
			dropped = is_dropped(pending, block / CHUNK_BLOCKS);
		}
		if (decided[i])
			continue;
		if (entry && entry->touched & chunk_bit(position))
			contents[i] = chunk_get(&entry->chunk, position);
		else if (dropped)
			contents[i].kind = CONTENT_UNKNOWN;
		else
			continue;
		decided[i] = true;
	}
}

static int compare_chunks(const void *left, const void *right)
{
	chunk_no one = (*(struct pending_chunk *const *)left)->link.key;
	chunk_no other = (*(struct pending_chunk *const *)right)->link.key;

	return (one > other) - (one < other);
}

struct pending_chunk **pending_sorted(const struct pending *pending)
{
	struct pending_chunk **sorted =
		must_alloc(pending->chunks.count * sizeof(struct pending_chunk *));
	size_t count = 0;

	for (struct table_link *link = NULL; (link = table_next(&pending->chunks, link));)
		sorted[count++] = as_chunk(link);
	qsort(sorted, count, sizeof(struct pending_chunk *), compare_chunks);
	return sorted;
}

void pending_clear(struct pending *pending)
{
	remove_chunks(pending, (struct chunk_span){ 0, UINT64_MAX });
	table_clear(&pending->chunks);
	free(pending->dropped);
	charge(pending, -(ssize_t)pending->bytes);
	*pending = (struct pending){ 0 };
}
