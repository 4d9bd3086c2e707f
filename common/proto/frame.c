/* Validates frames. They may come from the network, so no length or count in them is trusted. */
#include "common/proto/frame.h"

#include <limits.h>
#include <openssl/sha.h>

/* Each type's body is `fixed` bytes, followed by up to `max` items of `item` bytes each. */
static const struct shape {
	size_t fixed, item, max;
} shapes[FRAME_TYPES] = {
	/* In every version of the protocol, HELLO starts with the magic number and the version. */
	[FRAME_HELLO] = { offsetof(struct hello, role), 1, KIB },
	[FRAME_PING] = { 0, 1, 0 },
	[FRAME_PONG] = { sizeof(struct pong), 1, 0 },
	[FRAME_STATE] = { sizeof(struct state), 1, 0 },
	[FRAME_FETCH] = { sizeof(struct question), sizeof(struct digest), FRAME_MAX_BLOCKS },
	[FRAME_KEEP] = { sizeof(struct question), sizeof(struct digest), FRAME_MAX_BLOCKS },
	[FRAME_ANSWER] = { sizeof(struct answer), BLOCK_BYTES, FRAME_MAX_BLOCKS },
	[FRAME_ASK_DIGESTS] = { sizeof(struct digests_question) + 1, 1, PATH_MAX },
	[FRAME_DIGESTS] = { 0, sizeof(struct digest), 2 * (size_t)FRAME_RANGE_BLOCKS },
	[FRAME_HOLDINGS] = { 0, sizeof(block_key), FRAME_MAX_BYTES },
	[FRAME_SUMMARY_START] = { sizeof(struct summary_start), 1, 0 },
	[FRAME_SUMMARY_RANGE] = { sizeof(struct summary_range), sizeof(uint64_t), FRAME_MAX_BYTES },
	[FRAME_SUMMARY_DELTA] = { 0, sizeof(struct summary_change), FRAME_MAX_BYTES },
	[FRAME_LEND] = { 0, sizeof(struct lent_block), FRAME_MAX_BLOCKS },
	[FRAME_BLAME] = { 0, 1, 0 },
	[FRAME_REPORT] = { 0, 1, FRAME_MAX_BYTES },
	[FRAME_PEEKED] = { 0, sizeof(struct digest), FRAME_MAX_DIRECT_BLOCKS },
	[FRAME_ASK_PROVEN] = { sizeof(struct proven_question) + 1, 1, PATH_MAX },
	[FRAME_POOLS] = { 0, sizeof(uint64_t), FRAME_MAX_POOLS },
};

const char *frame_check_header(const struct frame_header *header)
{
	const struct shape *shape;

	if (!header->type || header->type >= FRAME_TYPES || header->reserved)
		return "a frame of an unknown type";
	shape = &shapes[header->type];
	if (header->length > FRAME_MAX_BYTES ||
	    header->length > shape->fixed + shape->max * shape->item)
		return "an oversized frame";
	if (header->length < shape->fixed || (header->length - shape->fixed) % shape->item)
		return "a malformed frame";
	return NULL;
}

static const char *check_hello(const struct hello *hello, size_t length)
{
	if (hello->magic != PROTOCOL_MAGIC)
		return "another protocol";
	if (hello->version != PROTOCOL_VERSION)
		return "an unknown version of the protocol";
	if (length != sizeof(*hello) || hello->role < ROLE_PEER || hello->role > ROLE_EXPRESS ||
	    !memchr(hello->pool, 0, sizeof(hello->pool)))
		return "a malformed greeting";
	return NULL;
}

static bool digests_fit(const struct digests_answer *answer, size_t length)
{
	size_t count = 0;

	if (length < sizeof(*answer))
		return !length;
	for (size_t i = 0; i < FRAME_RANGE_BLOCKS; i++) {
		if (answer->kinds[i] > CONTENT_DATA)
			return false;
		count += answer->kinds[i] == CONTENT_DATA;
	}
	return length == sizeof(*answer) + count * sizeof(struct digest);
}

static bool question_fits(const struct digests_question *asked, size_t path_length)
{
	return asked->first < BLOCK_LIMIT && asked->focus < FRAME_RANGE_BLOCKS &&
	       strnlen(asked->path, path_length + 1) == path_length;
}

/* Checks that the fields of a body are in range, and agree with its length. */
static bool is_consistent(const struct frame *frame)
{
	const struct shape *shape = &shapes[frame->header.type];
	size_t count = (frame->header.length - shape->fixed) / shape->item;
	const struct proven_question *proven = frame->body;
	const struct summary_start *start = frame->body;

	switch (frame->header.type) {
	case FRAME_FETCH:
	case FRAME_KEEP:
		return count == item_count(((const struct question *)frame->body)->items);
	case FRAME_ANSWER:
		return count == item_count(((const struct answer *)frame->body)->found);
	case FRAME_ASK_DIGESTS:
		return question_fits(frame->body, count);
	case FRAME_ASK_PROVEN:
		return proven->challenge >= MIN_CHALLENGE && proven->challenge <= MAX_CHALLENGE &&
		       question_fits(&proven->asked, count);
	case FRAME_DIGESTS:
		return digests_fit(frame->body, frame->header.length);
	case FRAME_SUMMARY_START:
		return start->words && start->words <= SUMMARY_MAX_WORDS;
	default:
		return true;
	}
}

const char *frame_check_body(const struct frame *frame)
{
	if (frame->header.type == FRAME_HELLO)
		return check_hello(frame->body, frame->header.length);
	return is_consistent(frame) ? NULL : "a malformed frame";
}

struct hello frame_hello(enum role role, uint64_t instance, const char *pool)
{
	struct hello hello = { PROTOCOL_MAGIC, PROTOCOL_VERSION, role, instance, "" };

	memcpy(hello.pool, pool, strnlen(pool, sizeof(hello.pool) - 1));
	return hello;
}

uint64_t pool_id(const char *name)
{
	struct digest digest;

	SHA256((const uint8_t *)name, strlen(name), digest.bytes);
	return digest_key(&digest);
}
