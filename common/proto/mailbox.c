#include "common/proto/mailbox.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/vfs.h>

#include "common/sys/closer.h"
#include "common/sys/spin.h"

/* A round trip in a rack, with both hosts' work. */
#define POLL_TIME (250 * MICROSECOND)

/* In `answer_bytes`, from a question until either side says otherwise. */
#define AWAITED UINT32_MAX

struct shared {
	_Atomic uint32_t question_bytes, answer_bytes; /* 0 if there is none */
	uint8_t question[248];
	uint8_t answer[MAILBOX_BYTES];
};

struct mailbox {
	int fds[MAILBOX_FILES];
	struct shared *shared;
	struct spin spin;
};

void mailbox_close(struct mailbox *mailbox)
{
	if (!mailbox)
		return;
	if (mailbox->shared != MAP_FAILED)
		munmap(mailbox->shared, sizeof(struct shared));
	closer_take(mailbox->fds, MAILBOX_FILES);
	free(mailbox);
}

const int *mailbox_files(const struct mailbox *mailbox)
{
	return mailbox->fds;
}

/* Touching a file that has shrunk is fatal, and so is a huge page that cannot be had. */
static bool is_safe_to_map(int fd)
{
	int seals = fcntl(fd, F_GET_SEALS);
	struct statfs filesystem;
	struct stat file;

	return seals >= 0 && seals & F_SEAL_SHRINK && !fstatfs(fd, &filesystem) &&
	       filesystem.f_type == TMPFS_MAGIC && !fstat(fd, &file) &&
	       file.st_size >= (off_t)sizeof(struct shared);
}

struct mailbox *mailbox_adopt(int fds[MAILBOX_FILES])
{
	struct mailbox *mailbox = must_alloc(sizeof(*mailbox));

	for (size_t i = 0; i < MAILBOX_FILES; i++)
		mailbox->fds[i] = take_fd(&fds[i]);
	mailbox->shared = MAP_FAILED;
	if (mailbox->fds[MAILBOX_BELL] >= 0 && is_safe_to_map(mailbox->fds[MAILBOX_MEMORY]))
		mailbox->shared = mmap(NULL, sizeof(struct shared), PROT_READ | PROT_WRITE,
				       MAP_SHARED, mailbox->fds[MAILBOX_MEMORY], 0);
	if (mailbox->shared != MAP_FAILED)
		return mailbox;
	mailbox_close(mailbox);
	return NULL;
}

struct mailbox *mailbox_create(void)
{
	int fds[MAILBOX_FILES] = {
		[MAILBOX_MEMORY] =
			memfd_create("vmcachefs-mailbox", MFD_CLOEXEC | MFD_ALLOW_SEALING),
		[MAILBOX_BELL] = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
	};

	if (!ftruncate(fds[MAILBOX_MEMORY], sizeof(struct shared)))
		fcntl(fds[MAILBOX_MEMORY], F_ADD_SEALS, F_SEAL_SHRINK);
	return mailbox_adopt(fds);
}

/* Returns the bytes, or 0 if there is no room for them. */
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

static size_t take(_Atomic uint32_t *length, const uint8_t *place, size_t room, void *frame)
{
	size_t bytes = atomic_exchange(length, 0);

	if (bytes > room)
		return 0;
	memcpy(frame, place, bytes);
	return bytes;
}

int mailbox_ask(struct mailbox *mailbox, struct frame_header header, const struct iovec *body,
		size_t pieces)
{
	struct shared *shared = mailbox->shared;

	header.length = gather(shared->question + sizeof(header),
			       sizeof(shared->question) - sizeof(header), body, pieces);
	if (!header.length)
		return -EMSGSIZE;
	memcpy(shared->question, &header, sizeof(header));
	shared->answer_bytes = AWAITED;
	shared->question_bytes = sizeof(header) + header.length;
	return checked(eventfd_write(mailbox->fds[MAILBOX_BELL], 1));
}

size_t mailbox_await(struct mailbox *mailbox, void *frame, void (*yield)(void))
{
	struct shared *shared = mailbox->shared;

	/*
	 * The kernel likes to wake peerd on the core of whoever rang. The clock comes first, so
	 * that losing a whole time slice to another thread counts as polling in vain.
	 */
	while (spin_again(&mailbox->spin, POLL_TIME) && shared->answer_bytes == AWAITED)
		yield();
	spin_succeed(&mailbox->spin);
	return take(&shared->answer_bytes, shared->answer, sizeof(shared->answer), frame);
}

size_t mailbox_collect(struct mailbox *mailbox, void *frame)
{
	struct shared *shared = mailbox->shared;

	return take(&shared->question_bytes, shared->question, sizeof(shared->question), frame);
}

/* A frame that does not fit ends the wait too, or a later one could overtake it. */
bool mailbox_deliver(struct mailbox *mailbox, const struct iovec *frame, size_t pieces)
{
	struct shared *shared = mailbox->shared;
	uint32_t awaited = AWAITED, bytes;

	if (shared->answer_bytes != AWAITED)
		return false;
	bytes = gather(shared->answer, sizeof(shared->answer), frame, pieces);
	return atomic_compare_exchange_strong(&shared->answer_bytes, &awaited, bytes) && bytes;
}
