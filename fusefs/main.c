/* vmcachefs: puts the parts together, and takes them apart in reverse when the mount is gone. */
#include <fcntl.h>
#include <malloc.h>
#include <signal.h>
#include <spawn.h>
#include <sys/mount.h>
#include <sys/wait.h>

#include "common/daemon.h"
#include "common/memory.h"
#include "common/text.h"
#include "control/control.h"
#include "fs/fs.h"
#include "governor.h"
#include "state_dir.h"

struct daemon {
	struct arguments arguments;
	int root, state_lock;
	int ready; /* to the parent, which waits to hear that the mount is up; or -1 */
	struct cache *cache;
	struct store *store;
	struct guest_set *guests;
	struct peers *peers;
	struct image_set *images;
	struct governor *governor;
	struct fs *fs;
	dev_t device;
	struct control *control;
};

static atomic_bool unmounted;

static void on_unmounted(void)
{
	unmounted = true;
	kill(getpid(), SIGUSR1);
}

static sigset_t awaited_signals(void)
{
	sigset_t signals;

	sigemptyset(&signals);
	sigaddset(&signals, SIGINT);
	sigaddset(&signals, SIGTERM);
	sigaddset(&signals, SIGHUP);
	sigaddset(&signals, SIGUSR1);
	return signals;
}

static void prepare_process(void)
{
	sigset_t signals = awaited_signals();

	sigprocmask(SIG_BLOCK, &signals, NULL);
	daemon_prepare();
	/* Large tables go back to the kernel when freed, and hundreds of threads share few heaps.
	 */
	mallopt(M_MMAP_THRESHOLD, 128 * KIB);
	mallopt(M_TRIM_THRESHOLD, MIB);
	mallopt(M_ARENA_MAX, 2);
}

static void announce_ready(struct daemon *daemon)
{
	daemon_ready(&daemon->ready);
	log_info("serving %s at %s with a cache of %s", daemon->arguments.image_dir,
		 daemon->arguments.mount_point, size_rounded(cache_usage(daemon->cache).size).text);
}

static int open_parts(struct daemon *daemon, struct problem *problem)
{
	struct arguments *arguments = &daemon->arguments;
	CLEANUP(mounts_free) struct mount_entry *mounts = mounts_list();
	int error;

	if (mounts_find(mounts, arguments->mount_point))
		return problem_set(problem, -EBUSY, "mount point %s is in use by another vmcachefs",
				   arguments->mount_point);
	daemon->root = open(arguments->image_dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (daemon->root < 0)
		return problem_set(problem, -errno, "image directory %s: %s", arguments->image_dir,
				   strerror(errno));
	daemon->state_lock = state_dir_acquire(arguments, problem);
	if (daemon->state_lock < 0)
		return daemon->state_lock;
	error = cache_create(config_cache_bytes(&arguments->config), memory_physical(),
			     &daemon->cache)
			?: guest_set_open(daemon->cache, config_guest_options(&arguments->config),
					  &daemon->guests);
	if (!error) {
		daemon->store = store_open(arguments->config.state_dir);
		daemon->peers = peers_open(arguments->config.peerd_socket, arguments->config.pool,
					   daemon->cache, daemon->guests);
		error = image_set_open(daemon->root, daemon->store, daemon->cache, daemon->peers,
				       &daemon->images);
	}
	if (!error) {
		image_set_trust_peers(daemon->images, arguments->config.shared_storage);
		image_set_use_rules(daemon->images, &arguments->config.image);
		cache_use_compression(daemon->cache, arguments->config.compress == COMPRESS_AUTO);
		error = cache_start_keeper(daemon->cache)
				?: governor_start(daemon->cache, daemon->guests, daemon->images,
						  &daemon->governor);
	}
	return error ? problem_set(problem, error, "cannot set up the cache: %s", strerror(-error))
		     : 0;
}

static int start_serving(struct daemon *daemon, struct problem *problem)
{
	struct arguments *arguments = &daemon->arguments;
	CLEANUP(mounts_free) struct mount_entry *mounts = NULL;
	const struct control_target target = {
		.image_dir = arguments->image_dir,
		.mount_point = arguments->mount_point,
		.root = daemon->root,
		.config = &arguments->config,
		.store = daemon->store,
		.cache = daemon->cache,
		.guests = daemon->guests,
		.peers = daemon->peers,
		.images = daemon->images,
	};
	const struct mount_entry *mount;
	int error = fs_mount(daemon->root, daemon->images, daemon->guests, arguments->mount_point,
			     arguments->fuse_options, &daemon->fs, problem);

	if (error)
		return error;
	mounts = mounts_list();
	mount = mounts_find(mounts, arguments->mount_point);
	if (!mount)
		return problem_set(problem, -ENOENT,
				   "the mount is not in /proc/self/mountinfo; is /proc mounted?");
	daemon->device = mount->device;
	error = control_start(&target, mount, &daemon->control, problem);
	if (!error && (error = fs_start(daemon->fs, on_unmounted)))
		problem_set(problem, 0, "cannot start a thread: %s", strerror(-error));
	return error;
}

/* Takes the mount out of the tree. Files that are open keep working until they are closed. */
static void detach_mount(struct daemon *daemon)
{
	char *path = daemon->arguments.mount_point;
	CLEANUP(mounts_free) struct mount_entry *mounts = mounts_list();
	const struct mount_entry *mount = mounts_find(mounts, path);
	char *command[] = { "fusermount3", "-u", "-z", "--", path, NULL };
	pid_t child;

	if (mount && mount->device == daemon->device && umount2(path, MNT_DETACH) < 0 &&
	    !posix_spawnp(&child, command[0], NULL, NULL, command, environ))
		waitpid(child, NULL, 0);
}

static void wait_for_unmount(struct daemon *daemon)
{
	sigset_t signals = awaited_signals();
	bool asked = false;
	int signal;

	while (!unmounted && !sigwait(&signals, &signal)) {
		if (signal != SIGINT && signal != SIGTERM)
			continue;
		if (asked && !unmounted) {
			/* The marks make this as safe for the index as any crash. */
			log_warning("stopping at once; files that are still open will fail");
			_exit(EXIT_FAILURE);
		}
		asked = true;
		log_info("unmounting; open files are served until they are closed");
		detach_mount(daemon);
	}
}

static void close_parts(struct daemon *daemon)
{
	if (daemon->state_lock >= 0)
		state_dir_leaving(daemon->state_lock);
	if (daemon->control)
		control_stop(daemon->control);
	if (daemon->fs)
		fs_destroy(daemon->fs);
	if (daemon->governor)
		governor_stop(daemon->governor);
	if (daemon->images)
		image_set_close(daemon->images);
	if (daemon->peers)
		peers_close(daemon->peers);
	if (daemon->store)
		store_close(daemon->store);
	if (daemon->guests)
		guest_set_close(daemon->guests);
	if (daemon->cache)
		cache_destroy(daemon->cache);
	close_pointee(&daemon->root);
	close_pointee(&daemon->state_lock);
	free(daemon->arguments.fuse_options);
}

int main(int count, char **words)
{
	static struct daemon daemon = { .root = -1, .state_lock = -1, .ready = -1 };
	struct problem problem;
	int error = arguments_parse(count, words, &daemon.arguments, &problem);

	if (error > 0)
		return EXIT_SUCCESS;
	/* Before anything is opened, since neither LMDB nor threads survive a fork. */
	if (!error && !daemon.arguments.foreground)
		error = daemon_fork(&daemon.ready, &problem);
	if (!error) {
		log_set_level(daemon.arguments.config.log_level);
		prepare_process();
		error = open_parts(&daemon, &problem) ?: start_serving(&daemon, &problem);
	}
	if (error) {
		log_error("%s", problem.text);
	} else {
		announce_ready(&daemon);
		wait_for_unmount(&daemon);
	}
	close_parts(&daemon);
	return error ? EXIT_FAILURE : EXIT_SUCCESS;
}
