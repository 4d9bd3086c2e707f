/* Turns a process into a daemon: forking, signals, limits and capabilities. */
#include "common/sys/daemon.h"

#include <fcntl.h>
#include <grp.h>
#include <linux/capability.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "common/sys/service.h"

int daemon_fork(int *ready, struct error_text *error_text)
{
	int ends[2];
	pid_t child;
	char byte;

	if (pipe2(ends, O_CLOEXEC) < 0 || (child = fork()) < 0)
		return error_text_set(error_text, -errno, "cannot fork: %s", strerror(errno));
	if (child) {
		close(ends[1]);
		if (read(ends[0], &byte, 1) == 1)
			_exit(EXIT_SUCCESS);
		waitpid(child, NULL, 0);
		_exit(EXIT_FAILURE);
	}
	close(ends[0]);
	*ready = ends[1];
	setsid();
	return 0;
}

void daemon_prepare(void)
{
	AUTO_CLOSE int filter = open("/proc/self/coredump_filter", O_WRONLY | O_CLOEXEC);
	struct rlimit files;

	/*
	 * Guests' data also passes through the stacks and the heap, so a core dump gets only the
	 * ELF headers. If that cannot be set, disable core dumps.
	 */
	if (filter < 0 || write(filter, "0x10", 4) < 0)
		prctl(PR_SET_DUMPABLE, 0);
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	if (!getrlimit(RLIMIT_NOFILE, &files)) {
		files.rlim_cur = files.rlim_max;
		setrlimit(RLIMIT_NOFILE, &files);
	}
}

int daemon_signals(void)
{
	sigset_t signals;

	sigemptyset(&signals);
	sigaddset(&signals, SIGINT);
	sigaddset(&signals, SIGTERM);
	sigaddset(&signals, SIGHUP);
	sigprocmask(SIG_BLOCK, &signals, NULL);
	return checked(signalfd(-1, &signals, SFD_CLOEXEC));
}

void daemon_leave(bool terminal)
{
	AUTO_CLOSE int null = terminal ? open("/dev/null", O_RDWR | O_CLOEXEC) : -1;

	if (chdir("/") < 0)
		log_debug("cannot leave the working directory: %s", strerror(errno));
	if (terminal)
		log_to_syslog();
	for (int fd = STDIN_FILENO; null >= 0 && fd <= STDERR_FILENO; fd++)
		dup2(null, fd);
}

void daemon_ready(int *ready)
{
	AUTO_CLOSE int parent = take_fd(ready);

	daemon_leave(parent >= 0);
	/*
	 * A daemon that has forked was started by mount(8) or a script. It must not notify systemd,
	 * which would take the message as coming from the unit that ran them.
	 */
	if (parent < 0)
		service_ready();
	if (parent >= 0 && write(parent, "", 1) < 0)
		log_debug("the parent has gone: %s", strerror(errno));
}

/* Only a process with CAP_SETPCAP may do this; for the others, no_new_privs is enough. */
static void shrink_bounding_set(uint64_t kept)
{
	for (int capability = 0; capability < 64; capability++)
		if (!(kept >> capability & 1))
			prctl(PR_CAPBSET_DROP, capability, 0, 0, 0);
}

int daemon_drop_capabilities(uint64_t kept)
{
	struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct sets[2] = { 0 };

	shrink_bounding_set(kept);
	if (syscall(SYS_capget, &header, sets) < 0)
		return -errno;
	for (size_t half = 0; half < 2; half++) {
		sets[half].effective = sets[half].permitted &= kept >> 32 * half;
		sets[half].inheritable = 0;
	}
	return checked((int)syscall(SYS_capset, &header, sets))
		       ?: checked(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
}

int daemon_become_nobody(void)
{
	const uid_t nobody = 65534;

	shrink_bounding_set(0);
	/* A container, or a unit that predates this, may not allow it. */
	if (!geteuid() && (setgroups(0, NULL) < 0 || setresgid(nobody, nobody, nobody) < 0 ||
			   setresuid(nobody, nobody, nobody) < 0))
		log_warning("cannot change to the user nobody: %s; allow CAP_SETUID and CAP_SETGID",
			    strerror(errno));
	return daemon_drop_capabilities(0);
}
