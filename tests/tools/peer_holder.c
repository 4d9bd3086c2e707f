/*
 * A stand-in for a mount that peerd asks, in the pool "default".
 *
 *   peer_holder SOCKET file PATH          holds the file's blocks. After SIGUSR1, and until
 *                                         SIGUSR2, every block that it sends has a wrong bit.
 *   peer_holder SOCKET keys COUNT RATE    lists COUNT blocks that do not exist. After SIGUSR1,
 *                                         and until SIGUSR2, it replaces RATE of them a second.
 */
#include <err.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/mman.h>

#include "common/proto/channel.h"

#define KEYS_PER_FRAME 8192

static volatile sig_atomic_t is_switched_on;
static struct inbox inbox;

static const uint8_t (*blocks)[BLOCK_BYTES];
static struct digest *digests;
static size_t block_count;

static block_key keys[KEYS_PER_FRAME];
static size_t key_count;

static void on_signal(int number)
{
	is_switched_on = number == SIGUSR1;
}

static void send_frame(struct frame_header header, void *body, size_t length)
{
	if (channel_send(inbox.socket, header, &(struct iovec){ body, length }, 1, NO_DEADLINE))
		errx(1, "peerd has gone");
}

static void flush_keys(void)
{
	if (key_count)
		send_frame((struct frame_header){ .type = FRAME_HOLDINGS }, keys,
			   key_count * sizeof(*keys));
	key_count = 0;
}

static void announce(block_key key, bool added)
{
	keys[key_count++] = (key & ~HOLDING_ADDED) | added;
	if (key_count == KEYS_PER_FRAME)
		flush_keys();
}

static void hold_file(const char *path)
{
	AUTO_CLOSE int fd = open(path, O_RDONLY);
	struct stat status;

	if (fd < 0 || fstat(fd, &status) ||
	    (blocks = mmap(NULL, status.st_size, PROT_READ, MAP_SHARED, fd, 0)) == MAP_FAILED)
		err(1, "%s", path);
	block_count = status.st_size / BLOCK_BYTES;
	digests = must_alloc(block_count * sizeof(*digests));
	for (size_t i = 0; i < block_count; i++) {
		digest_compute(blocks[i], &digests[i]);
		announce(digest_key(&digests[i]), true);
	}
}

static const void *find_block(const struct digest *digest)
{
	for (size_t i = 0; i < block_count; i++)
		if (digest_equal(&digests[i], digest))
			return blocks[i];
	return NULL;
}

static void answer_question(const struct frame *frame)
{
	static uint8_t bytes[FRAME_MAX_BYTES];
	struct frame_header header = { .type = FRAME_ANSWER,
				       .flags = FLAG_FINAL,
				       .id = frame->header.id };
	const struct question *question = frame->body;
	const struct digest *digest = question->digests;
	struct answer *answer = (struct answer *)bytes;
	size_t count = 0;

	*answer = (struct answer){ 0 };
	for (uint64_t left = frame->header.type == FRAME_FETCH ? question->items : 0; left;) {
		const void *block = find_block(digest++);
		size_t item = item_take(&left);

		if (!block)
			continue;
		answer->found |= (uint64_t)1 << item;
		memcpy(answer->blocks[count], block, BLOCK_BYTES);
		answer->blocks[count++][BLOCK_BYTES - 1] ^= is_switched_on;
	}
	send_frame(header, bytes, sizeof(*answer) + count * BLOCK_BYTES);
}

/* Answers peerd's questions until none has come for 10 ms. */
static void serve(void)
{
	struct frame frame;
	int error;

	while (!(error = channel_receive(&inbox, &frame, monotonic_now() + 10 * MILLISECOND)))
		if (frame.header.type == FRAME_FETCH || frame.header.type == FRAME_KEEP)
			answer_question(&frame);
	/* Frames are small and come whole, so a timeout leaves none half read. */
	if (error != -ETIMEDOUT)
		errx(1, "peerd has gone");
}

int main(int argc, char **argv)
{
	uint64_t seed = random_seed(), held = 0, oldest = 0;
	double rate = 0, due = 0;

	if (argc != 4 && argc != 5)
		errx(2, "usage: peer_holder SOCKET file PATH | keys COUNT RATE");
	signal(SIGUSR1, on_signal);
	signal(SIGUSR2, on_signal);
	inbox.socket = channel_open(argv[1], frame_hello(ROLE_MOUNT, seed, "default"));
	if (inbox.socket < 0)
		errx(1, "%s: %s", argv[1], strerror(-inbox.socket));
	if (argc == 4) {
		hold_file(argv[3]);
	} else {
		held = strtoull(argv[3], NULL, 10);
		rate = strtod(argv[4], NULL);
	}
	for (uint64_t i = 0; i < held; i++)
		announce(key_hash(i, seed), true);
	for (;;) {
		nanoseconds before = monotonic_now();

		for (; oldest < (uint64_t)due; oldest++) {
			announce(key_hash(oldest, seed), false);
			announce(key_hash(oldest + held, seed), true);
		}
		flush_keys();
		serve();
		due += is_switched_on * rate * (double)(monotonic_now() - before) / SECOND;
	}
}
