/* Decides when a read must move the access time, and moves it. See access_time.h. */
#include "fs/access_time.h"

#include <fcntl.h>

#include "common/base/buffer.h"

#define CHECK_INTERVAL (60 * SECOND)
#define RELATIME_AGE (SECOND * 24 * 60 * 60)
#define AWAIT_TIMEOUT SECOND

void access_time_recheck(struct node *node)
{
	node->access_check_at = 0;
}

bool access_time_begin(struct node *node, nanoseconds now)
{
	nanoseconds due = node->access_check_at;

	if (now < due ||
	    !atomic_compare_exchange_strong(&node->access_check_at, &due, now + CHECK_INTERVAL))
		return false;
	node->access_checks++;
	return true;
}

static bool is_outdated(const struct statx *status)
{
	nanoseconds accessed = statx_time(status->stx_atime);

	return accessed <= statx_time(status->stx_mtime) ||
	       accessed <= statx_time(status->stx_ctime) ||
	       accessed <= clock_now(CLOCK_REALTIME) - RELATIME_AGE;
}

static void read_past_end(void *argument)
{
	const struct handle *handle = argument;
	/* Only a direct read reaches a server, and only a buffered one counts on btrfs. */
	int fd = image_traits(handle->image).is_local ? handle->backing.fd
						      : backing_main_fd(&handle->backing);
	CLEANUP(buffer_put) struct buffer buffer = buffer_get(BLOCK_BYTES);
	struct statx status;
	off_t offset;

	if (!buffer.bytes ||
	    statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_BASIC_STATS, &status) < 0 ||
	    !is_outdated(&status))
		return;
	/* Well past the end, so that it cannot cache a page that a guest is just appending. */
	offset = (off_t)roundup(status.stx_size + GIB, BLOCK_BYTES);
	if (pread(fd, buffer.bytes, BLOCK_BYTES, offset) > 0)
		backing_drop_pages(fd, offset, BLOCK_BYTES);
}

void access_time_end(const struct handle *handle)
{
	task_call(read_past_end, (void *)handle);
	handle->node->access_checks--;
}

void access_time_await(struct node *node)
{
	nanoseconds deadline = monotonic_now() + AWAIT_TIMEOUT;

	while (node->access_checks && monotonic_now() < deadline)
		sleep_for(50 * MICROSECOND);
}
