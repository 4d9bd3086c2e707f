/* Reads and changes one block's entry in a chunk, whose digests are packed without gaps. */
#include "index/chunk.h"

/* Returns the index in `digests` at which this block's digest is, or would go. */
static size_t rank(const struct chunk *chunk, size_t position)
{
	return chunk_count(chunk->data & (chunk_bit(position) - 1));
}

struct content chunk_get(const struct chunk *chunk, size_t position)
{
	chunk_bits bit = chunk_bit(position);

	if (chunk->data & bit)
		return (struct content){ CONTENT_DATA, chunk->digests[rank(chunk, position)] };
	return (struct content){ .kind = chunk->known & bit ? CONTENT_ZERO : CONTENT_UNKNOWN };
}

void chunk_set(struct chunk *chunk, size_t position, const struct content *content)
{
	chunk_bits bit = chunk_bit(position);
	bool had = chunk->data & bit, has = content->kind == CONTENT_DATA;
	size_t at = rank(chunk, position), after = chunk_count(chunk->data) - at - had;

	if (had != has && after)
		memmove(chunk->digests + at + has, chunk->digests + at + had,
			after * sizeof(struct digest));
	if (has)
		chunk->digests[at] = content->digest;
	chunk->data = has ? chunk->data | bit : chunk->data & ~bit;
	chunk->known = content->kind == CONTENT_UNKNOWN ? chunk->known & ~bit : chunk->known | bit;
}
