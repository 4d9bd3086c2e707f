/*
 * libFuzzer's target for the frame parser. The input is a stream of frames. Each one that passes
 * the checks is walked as its receivers walk it, by the counts inside it, in an allocation of its
 * exact size. The stream reader must then find the same frames, and stop for the same reason.
 */
#include <assert.h>
#include <sys/mman.h>

#include "common/proto/channel.h"
#include "peerd/bloom.h"

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size);

static const void *end_of_digests(const struct digests_answer *answer)
{
	const struct digest *next = answer->digests;

	for (size_t i = 0; i < FRAME_RANGE_BLOCKS; i++) {
		assert(answer->kinds[i] <= CONTENT_DATA);
		next += answer->kinds[i] == CONTENT_DATA;
	}
	return next;
}

static const void *end_of_items(const void *first, const char *end, size_t item_bytes)
{
	assert(end >= (const char *)first);
	return end - (end - (const char *)first) % item_bytes;
}

/* Where a receiver stops reading. */
static const void *end_of(const struct frame *frame)
{
	const char *end = (const char *)frame->body + frame->header.length;
	const struct digests_question *asked = digests_question_in(frame);
	const struct proven_question *proven = frame->body;
	const struct summary_start *start = frame->body;
	const struct summary_range *range = frame->body;
	const struct question *question = frame->body;
	const struct answer *answer = frame->body;
	const struct hello *hello = frame->body;

	switch (frame->header.type) {
	case FRAME_HELLO:
		assert(hello->version == PROTOCOL_VERSION && strlen(hello->pool) < POOL_NAME_BYTES);
		assert(hello->role >= ROLE_PEER && hello->role <= ROLE_EXPRESS);
		return hello + 1;
	case FRAME_PING:
	case FRAME_BLAME:
		return frame->body;
	case FRAME_PONG:
		return (const struct pong *)frame->body + 1;
	case FRAME_STATE:
		return (const struct state *)frame->body + 1;
	case FRAME_FETCH:
	case FRAME_KEEP:
		return question->digests + item_count(question->items);
	case FRAME_ANSWER:
		return answer->blocks + item_count(answer->found);
	case FRAME_ASK_PROVEN:
		/* It must not reach the bytes that QEMU locks, or overflow an off_t. */
		assert(proven->challenge >> 61 == 1);
		__attribute__((fallthrough));
	case FRAME_ASK_DIGESTS:
		assert(asked->focus < FRAME_RANGE_BLOCKS && asked->first < BLOCK_LIMIT);
		return asked->path + strlen(asked->path) + 1;
	case FRAME_DIGESTS:
		return frame->header.length ? end_of_digests(frame->body) : frame->body;
	case FRAME_HOLDINGS:
		return end_of_items(frame->body, end, sizeof(block_key));
	case FRAME_SUMMARY_START:
		/* The largest hash must fall inside the summary. */
		assert(bloom_word(&(struct bloom){ .word_count = start->words },
				  ((uint64_t)1 << BLOOM_HASH_BITS) - 1) == start->words - 1);
		return start + 1;
	case FRAME_SUMMARY_RANGE:
		return end_of_items(range + 1, end, sizeof(uint64_t));
	case FRAME_SUMMARY_DELTA:
		return end_of_items(frame->body, end, sizeof(struct summary_change));
	case FRAME_LEND:
		assert(frame->header.length <= FRAME_MAX_BLOCKS * sizeof(struct lent_block));
		return end_of_items(frame->body, end, sizeof(struct lent_block));
	case FRAME_PEEKED:
		return end_of_items(frame->body, end, sizeof(struct digest));
	case FRAME_POOLS:
		assert(frame->header.length <= FRAME_MAX_POOLS * sizeof(uint64_t));
		return end_of_items(frame->body, end, sizeof(uint64_t));
	case FRAME_REPORT:
		return end;
	default:
		abort();
	}
}

/* Returns what channel_receive() should. */
static int parse(const uint8_t *input, size_t size, struct frame_header *header)
{
	AUTO_FREE char *body = NULL;
	struct frame frame;

	if (size < sizeof(*header))
		return -ECONNRESET;
	memcpy(header, input, sizeof(*header));
	if (frame_check_header(header))
		return -EPROTO;
	assert(header->length <= FRAME_MAX_BYTES);
	if (size - sizeof(*header) < header->length)
		return -ECONNRESET;
	body = must_alloc(header->length);
	frame = (struct frame){ *header, memcpy(body, input + sizeof(*header), header->length) };
	if (frame_check_body(&frame))
		return -EPROTO;
	assert(end_of(&frame) == body + header->length);
	return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size)
{
	AUTO_CLOSE int stream = memfd_create("stream", MFD_CLOEXEC);
	CLEANUP(inbox_free) struct inbox inbox = { .socket = stream };

	if (pwrite(stream, input, size, 0) != (ssize_t)size)
		abort();
	for (size_t offset = 0;;) {
		struct frame_header header;
		struct frame frame;
		int expected = parse(input + offset, size - offset, &header);
		int error = channel_receive(&inbox, &frame, NO_DEADLINE);

		assert(error == expected);
		if (expected)
			return 0;
		assert(!memcmp(&frame.header, &header, sizeof(header)));
		assert(!memcmp(frame.body, input + offset + sizeof(header), header.length));
		offset += sizeof(header) + header.length;
	}
}
