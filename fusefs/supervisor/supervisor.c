/* When a worker is replaced, and by what. */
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

/* After so many faults with less than this between them, workers only pass through. */
#define MOST_FAULTS 3
#define FAULT_MEMORY (60 * SECOND)

/* How long the guests wait for an upgraded worker, before the old program is started again. */
#define TAKEOVER_PATIENCE (15 * SECOND)

struct faults {
	unsigned int count;
	nanoseconds last_at;
};

static void put_text(struct records *records, enum record_kind kind, const char *text, int fd)
{
	records_put(records, kind, text, strlen(text), fd);
}

/* All that can be refused before anything is mounted. */
static int prepare(struct supervisor *supervisor, struct arguments *arguments,
		   struct problem *problem)
{
	CLEANUP(mounts_free) struct mount_entry *mounts = mounts_list();
	struct records *records = &supervisor->records;
	AUTO_FREE char *settings = NULL;
	size_t length;
	int fd;

	if (mounts_find(mounts, arguments->mount_point))
		return problem_set(problem, -EBUSY, "mount point %s is in use by another vmcachefs",
				   arguments->mount_point);
	fd = open(arguments->image_dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (fd < 0)
		return problem_set(problem, -errno, "image directory %s: %s", arguments->image_dir,
				   strerror(errno));
	put_text(records, RECORD_ROOT, arguments->image_dir, fd);
	fd = state_dir_acquire(arguments, problem);
	if (fd < 0)
		return fd;
	put_text(records, RECORD_STATE_LOCK, "", fd);
	put_text(records, RECORD_MOUNT, arguments->mount_point, -1);
	put_text(records, RECORD_OPTIONS, arguments->fuse_options, -1);
	settings = settings_pack(config_table, &arguments->config, &length);
	records_put(records, RECORD_SETTINGS, settings, length, -1);
	supervisor->installed = realpath("/proc/self/exe", NULL);
	supervisor->program = open("/proc/self/exe", O_PATH | O_CLOEXEC);
	if (!supervisor->installed || supervisor->program < 0)
		return problem_set(problem, -errno, "/proc/self/exe: %s; is /proc mounted?",
				   strerror(errno));
	return 0;
}

static int start_worker(struct supervisor *supervisor, struct problem *problem)
{
	int error = worker_propose(supervisor, supervisor->program, problem);

	if (error)
		supervisor->worker = supervisor->candidate;
	return error ?: worker_install(supervisor, NO_DEADLINE, problem);
}

static int begin(struct supervisor *supervisor, struct problem *problem)
{
	int listener, error = kernel_mount_open(&supervisor->mount, supervisor->arguments,
						&supervisor->records, problem);

	if (error)
		return error;
	listener = control_socket_open(&supervisor->control, supervisor->mount.entry, problem);
	if (listener < 0)
		return listener;
	put_text(&supervisor->records, RECORD_CONTROL, "", listener);
	return start_worker(supervisor, problem);
}

/* Neither SIGKILL, from an operator or the OOM killer, nor a failed fork is the code's fault. */
static void judge(struct supervisor *supervisor, struct faults *faults, const char *what)
{
	int status = supervisor->worker.status;

	if (supervisor->worker.pid && !(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL)) {
		faults->count =
			monotonic_now() - faults->last_at < FAULT_MEMORY ? faults->count + 1 : 1;
		faults->last_at = monotonic_now();
		supervisor->start.pass_through |= faults->count >= MOST_FAULTS;
	}
	log_error("%s; starting %s", what,
		  supervisor->start.pass_through
			  ? "one that only passes through, until vmcachectl upgrade"
			  : "another");
}

/* Never gives up, since the mount's end would be that of every guest on it. */
static void restart(struct supervisor *supervisor, struct faults *faults)
{
	AUTO_FREE char *fate = worker_fate(&supervisor->worker);
	struct problem problem;

	problem_set(&problem, 0, "the worker %s", fate);
	supervisor->start.after_crash = true;
	for (unsigned int tries = 0; !kernel_mount_is_gone(&supervisor->mount); tries++) {
		unsigned int excess;
		nanoseconds until;

		judge(supervisor, faults, problem.text);
		excess = MAX(tries, monotonic_now() - faults->last_at < SECOND ? faults->count : 0);
		until = monotonic_now() +
			(excess > 2 * MOST_FAULTS ? SECOND : (nanoseconds)tries * 50 * MILLISECOND);
		while (supervisor_poll(supervisor, until))
			;
		supervisor->start.restarts++;
		if (!start_worker(supervisor, &problem))
			return;
	}
}

static int replace_worker(struct supervisor *supervisor, struct problem *problem)
{
	AUTO_CLOSE int program = open(supervisor->installed, O_PATH | O_CLOEXEC);
	struct start before = supervisor->start;
	struct problem ignored;
	int error;

	if (program < 0)
		return problem_set(problem, -errno, "%s", strerror(errno));
	error = worker_propose(supervisor, program, problem) ?: worker_retire(supervisor, problem);
	if (error) {
		worker_kill(supervisor, &supervisor->candidate);
		return error;
	}
	supervisor->start.upgrades++;
	supervisor->start.pass_through = false;
	error = worker_install(supervisor, monotonic_now() + TAKEOVER_PATIENCE, problem);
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

static void upgrade(struct supervisor *supervisor, struct faults *faults)
{
	json_t *reply = json_object();
	struct problem cause, problem;

	if (replace_worker(supervisor, &cause)) {
		problem_set(&problem, 0, "no upgrade to %s: %s; the old program goes on",
			    supervisor->installed, cause.text);
		log_error("%s", problem.text);
		json_put(reply, "error", json_text(problem.text));
	} else {
		*faults = (struct faults){ 0 };
		log_info("upgraded to %s", supervisor->installed);
		json_put(reply, "program", json_text(supervisor->installed));
		json_put_number(reply, "pid", supervisor->worker.pid);
	}
	message_send(supervisor->upgrade_client, reply);
	close(take_fd(&supervisor->upgrade_client));
}

static int watch(struct supervisor *supervisor, struct problem *problem)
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
	return worker->status ? problem_set(problem, -ECHILD, "at the unmount, the worker %s", fate)
			      : 0;
}

int supervise(struct arguments *arguments, int ready, struct problem *problem)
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
		return problem_set(problem, error, "cannot start: %s", strerror(-error));
	error = prepare(&supervisor, arguments, problem) ?: begin(&supervisor, problem);
	if (!error) {
		daemon_ready(&ready);
		log_info("serving %s at %s with a cache of %s", arguments->image_dir,
			 arguments->mount_point,
			 size_rounded(config_cache_bytes(&arguments->config)).text);
		error = watch(&supervisor, problem);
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
