/*
 * The life of a worker. It opens the cache, disk tier, index, guests, peers and images, serves the
 * mount, and closes them again at an unmount or an upgrade. supervisor/supervisor.c shows the
 * messages that it exchanges with the supervisor on the way.
 */
#include "worker/worker.h"

#include <fcntl.h>
#include <linux/capability.h>
#include <malloc.h>
#include <poll.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>

#include "cache/adoption.h"
#include "common/sys/daemon.h"
#include "common/sys/memory.h"
#include "config/state_dir.h"
#include "control/control.h"
#include "fs/fs.h"
#include "handover/fd_store.h"
#include "supervisor/mount.h"
#include "worker/inheritance.h"
#include "worker/reclaim.h"

/* How long guests are held up for requests in flight, before an upgrade is refused. */
#define DRAIN_TIMEOUT (5 * SECOND)

#define BIT(capability) ((uint64_t)1 << (capability))

/* docs/design/security.md says what each is for. */
#define CAPABILITIES                                                                  \
	(BIT(CAP_DAC_OVERRIDE) | BIT(CAP_FOWNER) | BIT(CAP_CHOWN) | BIT(CAP_FSETID) | \
	 BIT(CAP_SETUID) | BIT(CAP_SETGID) | BIT(CAP_MKNOD) | BIT(CAP_SETFCAP) |      \
	 BIT(CAP_LINUX_IMMUTABLE) | BIT(CAP_SYS_ADMIN) | BIT(CAP_SYS_PTRACE))

struct worker {
	struct start start;
	struct config config;
	struct control_target parts;
	int state_lock, signals;
	dev_t device;
	struct reclaimer *reclaimer;
	struct fs *fs;
	struct control *control;
};

static atomic_bool unmounted;

static void on_unmounted(void)
{
	unmounted = true;
	/* Wake the main thread from its poll(). It otherwise ignores this signal. */
	kill(getpid(), SIGHUP);
}

/* Tells the supervisor why its request cannot be met. Returns an exit status. */
static int refuse(const struct error_text *error_text)
{
	link_send(WORKER_LINK, (struct link_header){ .type = LINK_REFUSAL }, error_text->text,
		  strlen(error_text->text), -1);
	return EXIT_FAILURE;
}

static int prepare_process(struct worker *worker)
{
	prctl(PR_SET_NAME, "vmcachefs");
	closefrom(WORKER_LINK + 1);
	fcntl(WORKER_LINK, F_SETFD, FD_CLOEXEC);
	daemon_prepare();
	/*
	 * Keep the heap small: large tables go back to the kernel when they are freed, and hundreds
	 * of threads share two malloc arenas.
	 */
	mallopt(M_MMAP_THRESHOLD, 128 * KIB);
	mallopt(M_TRIM_THRESHOLD, MIB);
	mallopt(M_ARENA_MAX, 2);
	fs_prepare_process();
	worker->signals = daemon_signals();
	return MIN(worker->signals, 0) ?: daemon_drop_capabilities(CAPABILITIES);
}

static int read_settings(struct worker *worker, const struct link_message *settings,
			 struct error_text *error_text)
{
	memset(&worker->config, 0, sizeof(worker->config));
	return settings_deserialize(config_table, &worker->config, settings->bytes,
				    settings->length, error_text);
}

/*
 * Moves the counters into a memfd that the supervisor holds, and adds the previous worker's to
 * them, so that they keep counting across crashes and upgrades.
 */
static void continue_counters(void)
{
	const struct link_message *old = fd_store_get(RECORD_COUNTERS);
	AUTO_CLOSE int fd = counters_share();

	if (old)
		counters_inherit(old->fd, old->bytes, old->length);
	if (fd >= 0)
		fd_store_put(RECORD_COUNTERS, 0, counter_names, counter_names_bytes, fd);
}

static int open_parts(struct worker *worker, struct error_text *error_text)
{
	struct control_target *parts = &worker->parts;
	struct config *config = &worker->config;
	bool passing = worker->start.pass_through;
	int error;

	parts->image_dir = must_format("%s", fd_store_get(RECORD_ROOT)->bytes);
	parts->mount_point = must_format("%s", fd_store_get(RECORD_MOUNT)->bytes);
	parts->root = take_fd(&fd_store_get(RECORD_ROOT)->fd);
	parts->config = config;
	parts->passing = passing;
	worker->state_lock = take_fd(&fd_store_get(RECORD_STATE_LOCK)->fd);
	continue_counters();
	error = cache_create(passing ? 0 : config_cache_bytes(config), memory_physical(),
			     &parts->cache)
			?: guest_set_open(parts->cache, (struct guest_options){ .scan = SCAN_OFF },
					  &parts->guests);
	if (!error && !passing && *config->disk_cache)
		error = tier_open((struct tier_options){ config->disk_cache, parts->mount_point,
							 config->disk_cache_size,
							 config->disk_cache_shared },
				  parts->cache, &parts->tier);
	/* A later worker does not wait, since guests do, and must serve even without a tier. */
	if (!error && worker->start.generation == 1 && tier_await_open(parts->tier, error_text))
		return -EBUSY;
	if (!error) {
		parts->store = (passing ? store_open_none : store_open)(config->state_dir);
		parts->peers = peers_open(passing ? "" : config->peerd_socket, config->pool,
					  parts->cache, parts->tier, parts->guests);
		error = image_set_open(parts->root, parts->store, parts->cache, parts->tier,
				       parts->peers, &parts->images);
	}
	if (!error && worker->start.after_crash)
		image_set_expect_stray_writes(parts->images);
	if (!error)
		control_configure(parts, config);
	if (!error && !passing)
		error = cache_start_maintenance(parts->cache)
				?: reclaim_start(parts->cache, parts->guests, parts->images,
						 &worker->reclaimer);
	if (!error)
		error = inheritance_take(parts->cache, parts->images, !passing);
	return error ? error_text_set(error_text, error, "cannot set up the cache: %s",
				      strerror(-error))
		     : 0;
}

static int start_serving(struct worker *worker, struct error_text *error_text)
{
	CLEANUP(mounts_free) struct mount_entry *mounts = mounts_list();
	const struct control_target *parts = &worker->parts;
	const struct mount_entry *mount = mounts_find(mounts, parts->mount_point);
	int error;

	worker->device = mount ? mount->device : 0;
	guest_set_name_mount(parts->guests, worker->device);
	error = fs_open(parts->root, parts->image_dir, worker->config.shared_mappings,
			parts->images, parts->guests, &worker->fs)
			?: fs_start(worker->fs, on_unmounted);
	if (!error)
		error = control_start(parts, take_fd(&fd_store_get(RECORD_CONTROL)->fd),
				      &worker->control);
	return error ? error_text_set(error_text, error, "cannot serve the mount: %s",
				      strerror(-error))
		     : 0;
}

/* Passes a request to stop on to the supervisor, or unmounts if there is no supervisor. */
static void on_signal(struct worker *worker)
{
	struct signalfd_siginfo signal;
	pid_t supervisor = fd_store_supervisor();

	if (read(worker->signals, &signal, sizeof(signal)) < 0 || signal.ssi_signo == SIGHUP)
		return;
	if (supervisor && supervisor == getppid())
		kill(supervisor, SIGTERM);
	else
		detach_mount(worker->parts.mount_point, worker->device);
}

/*
 * Handles a message from the supervisor. Returns true if this worker has drained and must retire.
 */
static bool on_message(struct worker *worker)
{
	CLEANUP(link_message_free) struct link_message *message = link_receive(WORKER_LINK);
	struct error_text error_text = {
		"I/O in progress does not finish; is the storage stalled?"
	};

	if (!message) {
		log_error("the supervisor has gone, so a crash would end the mount; remount when "
			  "you can");
		fd_store_orphan();
	}
	if (!message || message->header.type != LINK_RETIRE)
		return false;
	cache_prepare_to_leave(worker->parts.cache);
	if (!tier_quiesce(worker->parts.tier)) {
		error_text_set(&error_text, 0,
			       "the disk tier does not answer, so this worker cannot exit");
		tier_resume(worker->parts.tier);
		refuse(&error_text);
		return false;
	}
	/* Drain requests last, so that guests keep running during the other waits for storage. */
	if (image_set_commit_within(worker->parts.images, 2 * DRAIN_TIMEOUT) &&
	    control_pause(worker->control, DRAIN_TIMEOUT) && fs_drain(worker->fs, DRAIN_TIMEOUT))
		return true;
	control_resume(worker->control);
	tier_resume(worker->parts.tier);
	refuse(&error_text);
	return false;
}

/* Returns true if the worker is to retire, or false if the mount is gone. */
static bool wait_for_end(struct worker *worker)
{
	while (!unmounted) {
		struct pollfd events[] = { { worker->signals, POLLIN, 0 },
					   { fd_store_supervisor() ? WORKER_LINK : -1, POLLIN,
					     0 } };

		poll(events, ARRAY_SIZE(events), -1);
		if (events[0].revents)
			on_signal(worker);
		if (events[1].revents && on_message(worker))
			return true;
	}
	return false;
}

static void close_parts(struct worker *worker, bool retiring)
{
	struct control_target *parts = &worker->parts;

	if (!retiring)
		state_dir_leaving(worker->state_lock);
	control_stop(worker->control);
	cache_stop_adopting(parts->cache);
	/* The successor needs the records of the nodes and handles that fs_destroy() frees. */
	fd_store_freeze(retiring);
	fs_destroy(worker->fs);
	fd_store_freeze(false);
	if (worker->reclaimer)
		reclaim_stop(worker->reclaimer);
	image_set_close(parts->images);
	peers_close(parts->peers);
	store_close(parts->store);
	tier_close(parts->tier, !retiring);
	guest_set_close(parts->guests);
	if (retiring)
		cache_leave(parts->cache);
	else
		cache_destroy(parts->cache);
	free((char *)parts->image_dir);
	free((char *)parts->mount_point);
}

int worker_main(void)
{
	static struct worker worker;
	CLEANUP(link_message_free) struct link_message *check = link_receive(WORKER_LINK);
	struct error_text error_text;
	bool retiring;
	int error;

	if (!check || check->header.type != LINK_CHECK) {
		log_error(WORKER_ARGUMENT " is for vmcachefs itself; see --help");
		return EXIT_FAILURE;
	}
	error = prepare_process(&worker);
	if (error)
		error_text_set(&error_text, 0, "cannot drop capabilities: %s", strerror(-error));
	if (error || read_settings(&worker, check, &error_text))
		return refuse(&error_text);
	if (link_send_type(WORKER_LINK, LINK_WILLING) || !fd_store_open(WORKER_LINK, &worker.start))
		return EXIT_FAILURE;
	if (worker.start.detached && worker.start.generation > 1)
		log_to_syslog();
	/*
	 * A worker that fails here exits without cleaning up, since that would delete records that
	 * the next worker needs.
	 */
	if (read_settings(&worker, fd_store_get(RECORD_SETTINGS), &error_text) ||
	    open_parts(&worker, &error_text) || start_serving(&worker, &error_text))
		_exit(refuse(&error_text));
	inheritance_discard_rest();
	fd_store_end_recovery();
	daemon_leave(worker.start.detached);
	link_send_type(WORKER_LINK, LINK_SERVING);
	retiring = wait_for_end(&worker);
	close_parts(&worker, retiring);
	link_send_type(WORKER_LINK, retiring ? LINK_RETIRED : LINK_UNMOUNTED);
	return EXIT_SUCCESS;
}
