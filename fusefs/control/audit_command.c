/* `index`, `verify` and `warm` of one file: paced, with progress, and ended when the client goes
 * away. */
#include <fcntl.h>
#include <poll.h>

#include "common/text.h"
#include "control/commands.h"

#define PROGRESS_INTERVAL (100 * MILLISECOND)

static int open_image_file(struct call *call)
{
	AUTO_FREE char *path = text_from_hex(json_string_at(call->request, "path_hex"));
	AUTO_CLOSE int fd = path ? open_beneath(call->target->root, path) : -EINVAL;
	struct stat status;

	if (fd < 0 || fstat(fd, &status) < 0)
		return fd < 0 ? fd : -errno;
	return S_ISREG(status.st_mode) ? reopen(fd, O_RDONLY) : -EMEDIUMTYPE;
}

static uint64_t chosen_rate(struct call *call)
{
	WITH_LOCK(call->config_lock);

	return json_at(call->request, "rate") ? json_number_at(call->request, "rate")
					      : call->target->config->index_rate;
}

static void put_progress(json_t *message, const struct audit *audit)
{
	json_put_number(message, "offset", audit->offset);
	json_put_number(message, "size", audit->size);
	json_put_number(message, "read_bytes", audit->read_bytes);
}

/* Returns false if the client has hung up, or the mount is ending. */
static bool pause_until(const struct call *call, nanoseconds time)
{
	struct pollfd client = { .fd = call->socket };

	do {
		nanoseconds left = MIN(time - monotonic_now(), PROGRESS_INTERVAL);

		if (poll(&client, 1, (int)howmany(MAX(left, 0), MILLISECOND)) > 0 ||
		    *call->stopping)
			return false;
	} while (monotonic_now() < time);
	return true;
}

static int run_steps(struct call *call, struct image *image, const struct backing *backing,
		     struct audit *audit)
{
	nanoseconds reported_at = 0;
	int more;

	do {
		uint64_t before = audit->read_bytes, rate = chosen_rate(call);
		nanoseconds next = monotonic_now();

		more = image_audit_step(image, backing, audit);
		if (rate)
			next += (nanoseconds)((audit->read_bytes - before) * SECOND / rate);
		if (monotonic_now() - reported_at > PROGRESS_INTERVAL) {
			json_t *progress = json_pack("{sb}", "progress", true);

			put_progress(progress, audit);
			if (message_send(call->socket, progress))
				return -ECANCELED;
			reported_at = monotonic_now();
		}
		if (more >= 0 && !pause_until(call, next))
			return -ECANCELED;
	} while (more > 0);
	return more ?: image_audit_finish(image, audit);
}

static int run_audit(struct call *call, enum audit_kind kind)
{
	struct audit audit = {
		.kind = kind,
		.offset = json_number_at(call->request, "offset"),
		.end = json_at(call->request, "end") ? json_number_at(call->request, "end")
						     : UINT64_MAX,
	};
	int error = open_image_file(call);

	if (error >= 0) {
		CLEANUP(backing_close) struct backing backing = backing_open(error);
		struct image *image;

		error = image_open(call->target->images, backing.fd, &image);
		if (!error) {
			error = run_steps(call, image, &backing, &audit);
			image_close(image);
		}
	}
	if (error == -ENOTSUP)
		return problem_set(&call->problem, error,
				   "it bypasses the index and the cache; see the image setting");
	if (error)
		return problem_set(&call->problem, error, "%s",
				   error == -EMEDIUMTYPE ? "not a regular file" : strerror(-error));
	if (audit.unsteady)
		return problem_set(
			&call->problem, -EBUSY,
			"it is being changed behind the mount; try again when that is over");
	put_progress(call->reply, &audit);
	json_put_number(call->reply, "cache_data_bytes",
			cache_usage(call->target->cache).blocks * BLOCK_BYTES);
	json_put_number(call->reply, "stale_blocks", audit.stale_blocks);
	json_put_number(call->reply, "first_stale_offset", audit.first_stale_offset);
	return 0;
}

int command_index(struct call *call)
{
	return run_audit(call, AUDIT_INDEX);
}

int command_verify(struct call *call)
{
	return run_audit(call, AUDIT_VERIFY);
}

int command_warm(struct call *call)
{
	return run_audit(call, AUDIT_WARM);
}
