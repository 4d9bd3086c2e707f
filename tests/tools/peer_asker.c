/*
 * peer_asker SOCKET POOL fetch|keep FILE
 *
 * Asks peerd for each block of a file, as a mount would, and prints how many came intact or will be
 * kept. It reads the file from the page cache, and leaves the blocks nowhere.
 */
#include <err.h>
#include <stdio.h>

#include "common/proto/channel.h"

static uint8_t blocks[FRAME_MAX_BLOCKS][BLOCK_BYTES];

static size_t count_good(enum frame_type type, const struct answer *answer)
{
	size_t good = type == FRAME_KEEP ? item_count(answer->kept) : 0, next = 0;

	for (uint64_t left = answer->found; left;)
		good += !memcmp(answer->blocks[next++], blocks[item_take(&left)], BLOCK_BYTES);
	return good;
}

static size_t ask(struct inbox *inbox, enum frame_type type, size_t count)
{
	struct question question = { .items = UINT64_MAX >> (FRAME_MAX_BLOCKS - count) };
	nanoseconds deadline = monotonic_now() + 30 * SECOND;
	struct digest digests[FRAME_MAX_BLOCKS];
	const struct iovec body[] = { { &question, sizeof(question) },
				      { digests, count * sizeof(*digests) } };
	struct frame frame;
	size_t good = 0;

	for (size_t i = 0; i < count; i++)
		digest_compute(blocks[i], &digests[i]);
	if (channel_send(inbox->socket, (struct frame_header){ .type = type }, body, 2, deadline))
		errx(1, "peerd has closed the connection");
	do {
		if (channel_receive(inbox, &frame, deadline) || frame.header.type != FRAME_ANSWER)
			errx(1, "peerd has closed the connection, or does not answer");
		good += count_good(type, frame.body);
	} while (!(frame.header.flags & FLAG_FINAL));
	return good;
}

int main(int argc, char **argv)
{
	FILE *file = argc == 5 ? fopen(argv[4], "re") : NULL;
	struct inbox inbox = { 0 };
	size_t good = 0;

	if (!file)
		errx(2, "usage: peer_asker SOCKET POOL fetch|keep FILE");
	inbox.socket = channel_open(argv[1], frame_hello(ROLE_ASKER, random_seed(), argv[2]));
	if (inbox.socket < 0)
		errx(1, "%s: %s", argv[1], strerror(-inbox.socket));
	for (size_t got; (got = fread(blocks, BLOCK_BYTES, FRAME_MAX_BLOCKS, file));)
		good += ask(&inbox, strcmp(argv[3], "keep") ? FRAME_FETCH : FRAME_KEEP, got);
	fclose(file);
	printf("%zu\n", good);
	return 0;
}
