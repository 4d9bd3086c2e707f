/*
 * Decides when the worker is replaced, and by which program.
 *
 * A FUSE connection ends when its last /dev/fuse descriptor is closed, and every guest's disk fails
 * with it. So the supervisor holds that descriptor and the fd store (handover/fd_store.h), and
 * serves no requests itself. While there is no worker, requests wait in the kernel and guests only
 * pause. An upgrade goes like this:
 *
 *     old worker            supervisor              new worker (the candidate)
 *                           LINK_CHECK ---------->  parses the settings
 *                                      <----------  LINK_WILLING
 *     drains   <----------  LINK_RETIRE
 *     LINK_RETIRED ------>  waits for its exit
 *                           records, LINK_START ->  restores the state
 *                                      <----------  LINK_SERVING
 *
 * The candidate is checked first, so a program that cannot run costs the guests nothing. The old
 * worker has exited before the new one gets the records, so two never write to an image at once;
 * the price is a pause while the new one starts. If the new one fails then, the old program is
 * started again.
 *
 * After a crash the steps are the same, without LINK_RETIRE, and with the program that was running
 * rather than whichever is installed now. Repeated crashes lead to a pass-through worker, which is
 * slower but leaves out most of the code that could be at fault.
 */
#include "supervisor/supervisor.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/signalfd.h>
#include <sys/wait.h>

#include "common/base/text.h"
#include "common/sys/closer.h"
#include "common/sys/daemon.h"
#include "common/sys/message.h"
#include "config/state_dir.h"
#include "supervisor/internal.h"

/* After this many faults, each within FAULT_MEMORY of the last, new workers only pass through. */
#define MAX_FAULTS 3
#define FAULT_MEMORY (60 * SECOND)

/* How long the guests wait for an upgraded worker that is stuck, before the old one is back. */
#define TAKEOVER_TIMEOUT (15 * SECOND)

struct faults {
	unsigned int count;
	nanoseconds last_at;
};

static void put_text(struct records *records, enum record_kind kind, const char *text, int fd)
{
	records_put(records, kind, text, strlen(text), fd);
}

/* Does every check that can fail before anything is mounted, and stores the first records. */
static int prepare(struct supervisor *supervisor, struct arguments *arguments,
		   struct error_text *error_text)
{
	CLEANUP(mounts_free) struct mount_entry *mounts = mounts_list();
	struct records *records = &supervisor->records;
	AUTO_FREE char *settings = NULL;
	size_t length;
	int fd;

	if (mounts_find(mounts, arguments->mount_point))
		return error_text_set(error_text, -EBUSY,
				      "mount point %s is in use by another vmcachefs",
				      arguments->mount_point);
	fd = open(arguments->image_dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (fd < 0)
		return error_text_set(error_text, -errno, "image directory %s: %s",
				      arguments->image_dir, strerror(errno));
	put_text(records, RECORD_ROOT, arguments->image_dir, fd);
	fd = state_dir_acquire(arguments, error_text);
	if (fd < 0)
		return fd;
	put_text(records, RECORD_STATE_LOCK, "", fd);
	put_text(records, RECORD_MOUNT, arguments->mount_point, -1);
	put_text(records, RECORD_OPTIONS, arguments->fuse_options, -1);
	settings = settings_serialize(config_table, &arguments->config, &length);
	records_put(records, RECORD_SETTINGS, settings, length, -1);
	supervisor->installed = realpath("/proc/self/exe", NULL);
	supervisor->program = open("/proc/self/exe", O_PATH | O_CLOEXEC);
	if (!supervisor->installed || supervisor->program < 0)
		return error_text_set(error_text, -errno, "/proc/self/exe: %s; is /proc mounted?",
				      strerror(errno));
	return 0;
}

/* Starts a worker from the current program, and returns once it serves. */
static int start_worker(struct supervisor *supervisor, struct error_text *error_text)
{
	int error = worker_propose(supervisor, supervisor->program, error_text);

	if (error)
		supervisor->worker = supervisor->candidate;
	return error ?: worker_install(supervisor, NO_TIMEOUT, error_text);
}

static int begin(struct supervisor *supervisor, struct error_text *error_text)
{
	int listener, error = kernel_mount_open(&supervisor->mount, supervisor->arguments,
						&supervisor->records, error_text);

	if (error)
		return error;
	listener = control_socket_open(&supervisor->control, supervisor->mount.entry, error_text);
	if (listener < 0)
		return listener;
	put_text(&supervisor->records, RECORD_CONTROL, "", listener);
	return start_worker(supervisor, error_text);
}

/*
 * Counts the worker's end as a fault, and logs what happens next. SIGKILL, from an operator or the
 * OOM killer, and a failure to spawn do not count, since neither points to a bug in the worker.
 */
static void judge(struct supervisor *supervisor, struct faults *faults, const char *what)
{
	int status = supervisor->worker.status;

	if (supervisor->worker.pid && !(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL)) {
		faults->count =
			monotonic_now() - faults->last_at < FAULT_MEMORY ? faults->count + 1 : 1;
		faults->last_at = monotonic_now();
		supervisor->start.pass_through |= faults->count >= MAX_FAULTS;
	}
	log_error("%s; starting %s", what,
		  supervisor->start.pass_through
			  ? "one that only passes through, until vmcachectl upgrade"
			  : "another");
}

/*
 * Starts workers until one serves or the mount is gone. It never gives up, because ending the mount
 * would fail every guest on it. The delay between attempts grows to a second.
 */
static void restart(struct supervisor *supervisor, struct faults *faults)
{
	AUTO_FREE char *fate = worker_fate(&supervisor->worker);
	struct error_text error_text;

	error_text_set(&error_text, 0, "the worker %s", fate);
	supervisor->start.after_crash = true;
	for (unsigned int tries = 0; !kernel_mount_is_gone(&supervisor->mount); tries++) {
		unsigned int excess;
		nanoseconds until;

		judge(supervisor, faults, error_text.text);
		excess = MAX(tries, monotonic_now() - faults->last_at < SECOND ? faults->count : 0);
		until = monotonic_now() +
			(excess > 2 * MAX_FAULTS ? SECOND : (nanoseconds)tries * 50 * MILLISECOND);
		while (supervisor_poll(supervisor, until))
			;
		supervisor->start.restarts++;
		if (!start_worker(supervisor, &error_text))
			return;
	}
}

/* Upgrades to the installed program, and falls back to the current one if that fails. */
static int replace_worker(struct supervisor *supervisor, struct error_text *error_text)
{
	AUTO_CLOSE int program = open(supervisor->installed, O_PATH | O_CLOEXEC);
	struct start before = supervisor->start;
	struct error_text ignored;
	int error;

	if (program < 0)
		return error_text_set(error_text, -errno, "%s", strerror(errno));
	error = worker_propose(supervisor, program, error_text)
			?: worker_retire(supervisor, error_text);
	if (error) {
		worker_kill(supervisor, &supervisor->candidate);
		return error;
	}
	supervisor->start.upgrades++;
	supervisor->start.pass_through = false;
	error = worker_install(supervisor, TAKEOVER_TIMEOUT, error_text);
	if (!error) {
		close(supervisor->program);
		supervisor->program = take_fd(&program);
		return 0;
	}
	supervisor->start.upgrades = before.upgrades;
	supervisor->start.pass_through = before.pass_through;
	supervisor->start.after_crash = true;
	start_worker(supervisor, &ignored);
	return error;
}

/* Carries out a requested upgrade, and sends the result to the client that asked for it. */
static void upgrade(struct supervisor *supervisor, struct faults *faults)
{
	json_t *reply = json_object();
	struct error_text cause, error_text;

	if (replace_worker(supervisor, &cause)) {
		error_text_set(&error_text, 0, "no upgrade to %s: %s; the old program goes on",
			       supervisor->installed, cause.text);
		log_error("%s", error_text.text);
		json_put(reply, "error", json_text(error_text.text));
	} else {
		*faults = (struct faults){ 0 };
		log_info("upgraded to %s", supervisor->installed);
		json_put(reply, "program", json_text(supervisor->installed));
		json_put_number(reply, "pid", supervisor->worker.pid);
	}
	message_send(supervisor->upgrade_client, reply);
	close(take_fd(&supervisor->upgrade_client));
}

/* The main loop. Returns once the mount is gone and the last worker has exited. */
static int watch(struct supervisor *supervisor, struct error_text *error_text)
{
	struct worker *worker = &supervisor->worker;
	struct faults faults = { 0 };
	AUTO_FREE char *fate = NULL;

	while (worker->link >= 0 ||
	       !(worker->has_unmounted || kernel_mount_is_gone(&supervisor->mount))) {
		if (worker->link < 0)
			restart(supervisor, &faults);
		else if (supervisor->upgrade_client >= 0)
			upgrade(supervisor, &faults);
		else
			supervisor_poll(supervisor, NO_DEADLINE);
	}
	fate = worker_fate(worker);
	return worker->status
		       ? error_text_set(error_text, -ECHILD, "at the unmount, the worker %s", fate)
		       : 0;
}

int supervise(struct arguments *arguments, int ready, struct error_text *error_text)
{
	struct supervisor supervisor = {
		.arguments = arguments,
		.program = -1,
		.start.detached = ready >= 0,
		.worker.link = -1,
		.candidate.link = -1,
		.upgrade_client = -1,
	};
	int error;

	supervisor.signals = daemon_signals();
	error = MIN(supervisor.signals, 0) ?: closer_start();
	if (error)
		return error_text_set(error_text, error, "cannot start: %s", strerror(-error));
	error = prepare(&supervisor, arguments, error_text) ?: begin(&supervisor, error_text);
	if (!error) {
		daemon_ready(&ready);
		log_info("serving %s at %s with a cache of %s", arguments->image_dir,
			 arguments->mount_point,
			 size_rounded(config_cache_bytes(&arguments->config)).text);
		error = watch(&supervisor, error_text);
	}
	control_socket_remove(&supervisor.control);
	kernel_mount_close(&supervisor.mount);
	records_close(&supervisor.records);
	closer_stop();
	close_pointee(&supervisor.program);
	close(supervisor.signals);
	free(supervisor.installed);
	return error;
}
