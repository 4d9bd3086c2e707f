/*
 * The commands `index`, `verify` and `warm`, each of which makes one pass over one file. A pass
 * keeps to a rate if one is set, sends progress messages, and ends when the client hangs up.
 */
#include <poll.h>

#include "common/base/text.h"
#include "common/base/thread_group.h"
#include "control/commands.h"

#define PROGRESS_INTERVAL (100 * MILLISECOND)
#define STRIPE_BYTES (4 * MIB)
#define MAX_AUDIT_THREADS 8

static int open_image_file(struct call *call)
{
	AUTO_FREE char *path = text_from_hex(json_string_at(call->request, "path_hex"));

	return path ? image_open_for_audit(call->target->images, path) : -EINVAL;
}

/* Returns the bytes per second that the request or else index_rate allows; 0 is no limit. */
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

/* Sleeps until `time`. Returns false if the client has hung up, or commands are being stopped. */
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

/* One pass over a file. The audit threads take stripes of it in turn. */
struct pass {
	struct call *call;
	struct image *image;
	const struct backing *backing;

	pthread_mutex_t lock; /* guards what follows */
	struct audit *total;  /* its offset is where the next stripe may begin */
	nanoseconds paid_until, reported_at;
	int error;
};

static bool take_stripe(struct pass *pass, struct audit *stripe)
{
	WITH_LOCK(&pass->lock);
	struct audit *total = pass->total;
	uint64_t start = total->kind == AUDIT_VERIFY
				 ? total->offset
				 : backing_next_data(pass->backing, total->offset);

	if (pass->error || start >= total->size)
		return false;
	*stripe = (struct audit){ .kind = total->kind,
				  .id = total->id,
				  .offset = start,
				  .end = MIN(total->size,
					     start / STRIPE_BYTES * STRIPE_BYTES + STRIPE_BYTES) };
	total->offset = stripe->end;
	return true;
}

/*
 * Adds a step's results to the total, and sends progress if that is due. Returns the time at which
 * the rate allows the next step.
 */
static nanoseconds report_step(struct pass *pass, struct audit *stripe, nanoseconds began)
{
	uint64_t rate = chosen_rate(pass->call);
	WITH_LOCK(&pass->lock);
	struct audit *total = pass->total;

	if (stripe->stale_blocks &&
	    (!total->stale_blocks || stripe->first_stale_offset < total->first_stale_offset))
		total->first_stale_offset = stripe->first_stale_offset;
	total->stale_blocks += stripe->stale_blocks;
	total->read_bytes += stripe->read_bytes;
	total->unsteady |= stripe->unsteady;
	pass->paid_until = rate ? MAX(pass->paid_until, began) +
					   (nanoseconds)(stripe->read_bytes * SECOND / rate)
				: 0;
	stripe->stale_blocks = stripe->read_bytes = 0;
	if (monotonic_now() - pass->reported_at > PROGRESS_INTERVAL) {
		json_t *progress = json_pack("{sb}", "progress", true);

		put_progress(progress, total);
		if (message_send(pass->call->socket, progress))
			pass->error = -ECANCELED;
		pass->reported_at = monotonic_now();
	}
	return pass->paid_until;
}

static int run_stripe(struct pass *pass, struct audit *stripe)
{
	int more;

	do {
		nanoseconds began = monotonic_now();

		more = image_audit_step(pass->image, pass->backing, stripe);
		if (more >= 0 && !pause_until(pass->call, report_step(pass, stripe, began)))
			return -ECANCELED;
	} while (more > 0);
	return more;
}

static void run_audit_thread(void *argument)
{
	struct pass *pass = argument;
	struct audit stripe;
	int error = 0;

	while (!error && take_stripe(pass, &stripe))
		error = run_stripe(pass, &stripe);
	WITH_LOCK(&pass->lock);

	pass->error = pass->error ?: error;
}

/*
 * Runs the pass. Without a rate limit it uses two threads for each core, so that one hashes while
 * the other reads.
 */
static int run_steps(struct call *call, struct image *image, const struct backing *backing,
		     struct audit *audit)
{
	struct pass pass = { call, image, backing, PTHREAD_MUTEX_INITIALIZER, audit, 0, 0, 0 };
	struct thread_group threads = { 0 };
	int error = image_audit_begin(image, audit);
	uint64_t count =
		chosen_rate(call) ? 1 : MIN(2 * sysconf(_SC_NPROCESSORS_ONLN), MAX_AUDIT_THREADS);

	if (error)
		return error;
	for (uint64_t i = 1; i < MIN(count, howmany(audit->size, STRIPE_BYTES)); i++)
		thread_group_start(&threads, "audit", run_audit_thread, &pass);
	run_audit_thread(&pass);
	thread_group_wait(&threads);
	audit->offset = audit->size;
	return pass.error ?: image_audit_finish(image, audit);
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
		return error_text_set(&call->error_text, error,
				      "it bypasses the index and the cache; see the image setting");
	if (error)
		return error_text_set(&call->error_text, error, "%s",
				      error == -EMEDIUMTYPE ? "not a regular file"
							    : strerror(-error));
	if (audit.unsteady)
		return error_text_set(
			&call->error_text, -EBUSY,
			"it is being changed behind the mount; try again when that is over");
	if (kind == AUDIT_WARM || kind == AUDIT_WARM_TIER)
		tier_sync(call->target->tier);
	put_progress(call->reply, &audit);
	json_put_number(call->reply, "cache_data_bytes",
			cache_usage(call->target->cache).blocks * BLOCK_BYTES);
	json_put_number(call->reply, "disk_data_bytes",
			tier_usage(call->target->tier).blocks * BLOCK_BYTES);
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

int command_warm_disk(struct call *call)
{
	return require_tier(call) ?: run_audit(call, AUDIT_WARM_TIER);
}
