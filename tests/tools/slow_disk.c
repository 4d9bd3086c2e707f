/*
 * Serves a copy of FILE from memory at MOUNTPOINT, which is a file too, until it is unmounted.
 * Each read and write is answered MICROSECONDS after it came, however many are waiting.
 *
 *   slow_disk MICROSECONDS FILE MOUNTPOINT
 */
#include <poll.h>
#include <string.h>
#include <sys/prctl.h>

#include "tests/tools/one_file.h"

struct answer {
	fuse_req_t request;
	nanoseconds due;
	const char *bytes; /* NULL for a write */
	size_t length;
};

static char *disk;
static nanoseconds delay;
/* The delay is the same for all, so they fall due in the order in which they came. */
static struct answer queue[MOST_BACKGROUND];
static size_t queued, answered;

static nanoseconds now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * SECOND + time.tv_nsec;
}

static void postpone(fuse_req_t request, const char *bytes, size_t length)
{
	if (queued - answered == ARRAY_SIZE(queue))
		errx(1, "more than %zu requests at once", ARRAY_SIZE(queue));
	queue[queued++ % ARRAY_SIZE(queue)] =
		(struct answer){ request, now() + delay, bytes, length };
}

/* Returns the time until the next answer is due, or 0 if none waits. */
static nanoseconds send_due_answers(void)
{
	for (; answered < queued; answered++) {
		const struct answer *answer = &queue[answered % ARRAY_SIZE(queue)];
		nanoseconds left = answer->due - now();

		if (left > 0)
			return left;
		if (answer->bytes)
			fuse_reply_buf(answer->request, answer->bytes, answer->length);
		else
			fuse_reply_write(answer->request, answer->length);
	}
	return 0;
}

static void on_read(fuse_req_t request, fuse_ino_t node, size_t length, off_t offset,
		    struct fuse_file_info *info)
{
	(void)node, (void)info;
	postpone(request, disk + offset, within_file(length, offset));
}

static void on_write(fuse_req_t request, fuse_ino_t node, const char *bytes, size_t length,
		     off_t offset, struct fuse_file_info *info)
{
	(void)node, (void)info;
	length = within_file(length, offset);
	memcpy(disk + offset, bytes, length);
	postpone(request, NULL, length);
}

int main(int count, char **words)
{
	struct fuse_buf buffer = { 0 };
	struct fuse_session *session;

	if (count != 4)
		errx(2, "usage: slow_disk MICROSECONDS FILE MOUNTPOINT");
	delay = strtol(words[1], NULL, 10) * MICROSECOND;
	disk = load_file(words[2]);
	session = mount_file(words[3],
			     (struct fuse_lowlevel_ops){ .read = on_read, .write = on_write });
	/* The default would add up to 50 microseconds. */
	prctl(PR_SET_TIMERSLACK, 1UL);
	while (!fuse_session_exited(session)) {
		struct pollfd device = { .fd = fuse_session_fd(session), .events = POLLIN };
		nanoseconds left = send_due_answers();
		struct timespec patience = { left / SECOND, left % SECOND };

		if (ppoll(&device, 1, left ? &patience : NULL, NULL) > 0 &&
		    fuse_session_receive_buf(session, &buffer) > 0)
			fuse_session_process_buf(session, &buffer);
	}
	free(buffer.mem);
	return 0;
}
