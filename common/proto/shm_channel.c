/* Both sides of the shared-memory channel, which shm_channel.h explains. */
#include "common/proto/shm_channel.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/vfs.h>

#include "common/sys/closer.h"
#include "common/sys/spin.h"

/* How long the asker polls: about one round trip within a rack, including both hosts' work. */
#define POLL_TIME (250 * MICROSECOND)

/* The value of `answer_bytes` from a question until peerd answers or the asker stops polling. */
#define AWAITED UINT32_MAX

/* The layout of the memfd. It is part of the protocol in docs/reference/protocol.md. */
struct shared {
	_Atomic uint32_t question_bytes, answer_bytes; /* 0 if there is none */
	uint8_t question[248];
	uint8_t answer[SHM_CHANNEL_BYTES];
};

struct shm_channel {
	int fds[SHM_CHANNEL_FILES];
	struct shared *shared;
	struct spin spin;
};

void shm_channel_close(struct shm_channel *shm_channel)
{
	if (!shm_channel)
		return;
	if (shm_channel->shared != MAP_FAILED)
		munmap(shm_channel->shared, sizeof(struct shared));
	closer_take(shm_channel->fds, SHM_CHANNEL_FILES);
	free(shm_channel);
}

const int *shm_channel_files(const struct shm_channel *shm_channel)
{
	return shm_channel->fds;
}

/*
 * The memfd comes from another process. Touching it would raise SIGBUS if it had shrunk, or if it
 * needed a huge page and none was free. So it must be on tmpfs and unable to shrink.
 */
static bool is_safe_to_map(int fd)
{
	int seals = fcntl(fd, F_GET_SEALS);
	struct statfs filesystem;
	struct stat file;

	return seals >= 0 && seals & F_SEAL_SHRINK && !fstatfs(fd, &filesystem) &&
	       filesystem.f_type == TMPFS_MAGIC && !fstat(fd, &file) &&
	       file.st_size >= (off_t)sizeof(struct shared);
}

struct shm_channel *shm_channel_adopt(int fds[SHM_CHANNEL_FILES])
{
	struct shm_channel *shm_channel = must_alloc(sizeof(*shm_channel));

	for (size_t i = 0; i < SHM_CHANNEL_FILES; i++)
		shm_channel->fds[i] = take_fd(&fds[i]);
	shm_channel->shared = MAP_FAILED;
	if (shm_channel->fds[SHM_CHANNEL_DOORBELL] >= 0 &&
	    is_safe_to_map(shm_channel->fds[SHM_CHANNEL_MEMORY]))
		shm_channel->shared = mmap(NULL, sizeof(struct shared), PROT_READ | PROT_WRITE,
					   MAP_SHARED, shm_channel->fds[SHM_CHANNEL_MEMORY], 0);
	if (shm_channel->shared != MAP_FAILED)
		return shm_channel;
	shm_channel_close(shm_channel);
	return NULL;
}

struct shm_channel *shm_channel_create(void)
{
	int fds[SHM_CHANNEL_FILES] = {
		[SHM_CHANNEL_MEMORY] =
			memfd_create("vmcachefs-shm-channel", MFD_CLOEXEC | MFD_ALLOW_SEALING),
		[SHM_CHANNEL_DOORBELL] = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
	};

	if (!ftruncate(fds[SHM_CHANNEL_MEMORY], sizeof(struct shared)))
		fcntl(fds[SHM_CHANNEL_MEMORY], F_ADD_SEALS, F_SEAL_SHRINK);
	return shm_channel_adopt(fds);
}

/* Concatenates the pieces. Returns their total length, or 0 if they do not fit. */
static uint32_t gather(uint8_t *place, size_t room, const struct iovec *pieces, size_t count)
{
	size_t bytes = 0;

	for (const struct iovec *piece = pieces; piece < pieces + count; piece++) {
		if (piece->iov_len > room - bytes)
			return 0;
		if (piece->iov_len)
			memcpy(place + bytes, piece->iov_base, piece->iov_len);
		bytes += piece->iov_len;
	}
	return bytes;
}

/* Resets `length` and copies out the frame. Returns 0 if there is none, as with AWAITED. */
static size_t take(_Atomic uint32_t *length, const uint8_t *place, size_t room, void *frame)
{
	size_t bytes = atomic_exchange(length, 0);

	if (bytes > room)
		return 0;
	memcpy(frame, place, bytes);
	return bytes;
}

int shm_channel_ask(struct shm_channel *shm_channel, struct frame_header header,
		    const struct iovec *body, size_t pieces)
{
	struct shared *shared = shm_channel->shared;

	header.length = gather(shared->question + sizeof(header),
			       sizeof(shared->question) - sizeof(header), body, pieces);
	if (!header.length)
		return -EMSGSIZE;
	memcpy(shared->question, &header, sizeof(header));
	shared->answer_bytes = AWAITED;
	shared->question_bytes = sizeof(header) + header.length;
	return checked(eventfd_write(shm_channel->fds[SHM_CHANNEL_DOORBELL], 1));
}

size_t shm_channel_await(struct shm_channel *shm_channel, void *frame, void (*yield)(void))
{
	struct shared *shared = shm_channel->shared;

	/*
	 * Yield while polling, because the kernel tends to wake peerd on the core that rang the
	 * doorbell. Check the clock before the answer, so that losing a whole time slice to another
	 * thread counts as a failed poll.
	 */
	while (spin_again(&shm_channel->spin, POLL_TIME) && shared->answer_bytes == AWAITED)
		yield();
	spin_succeed(&shm_channel->spin);
	return take(&shared->answer_bytes, shared->answer, sizeof(shared->answer), frame);
}

size_t shm_channel_collect(struct shm_channel *shm_channel, void *frame)
{
	struct shared *shared = shm_channel->shared;

	return take(&shared->question_bytes, shared->question, sizeof(shared->question), frame);
}

/*
 * A frame that does not fit also ends the asker's polling, by storing a length of 0. Otherwise a
 * later frame could overtake it through the shared memory.
 */
bool shm_channel_deliver(struct shm_channel *shm_channel, const struct iovec *frame, size_t pieces)
{
	struct shared *shared = shm_channel->shared;
	uint32_t awaited = AWAITED, bytes;

	if (shared->answer_bytes != AWAITED)
		return false;
	bytes = gather(shared->answer, sizeof(shared->answer), frame, pieces);
	return atomic_compare_exchange_strong(&shared->answer_bytes, &awaited, bytes) && bytes;
}
