/*
 * What the files of the supervisor share. Nothing here needs a lock: the only other thread is the
 * closer (common/sys/closer.h), which just closes descriptors.
 */
#pragma once

#include "control/socket.h"
#include "supervisor/mount.h"

struct worker {
	pid_t pid;
	int link;   /* -1 once the process has ended */
	int status; /* its waitpid() status, once it has ended */
	bool has_unmounted;
	enum link_type answer; /* its latest answer, or 0 once that has been consumed */
	struct error_text refusal;
};

struct supervisor {
	const struct arguments *arguments;
	struct records records;
	struct kernel_mount mount;
	struct control_socket control;
	int signals;
	/* SIGINT has come once. A second one stops the mount at once. */
	bool interrupted;

	char *installed; /* the path at which an upgrade looks for the new program */
	int program;	 /* the program that workers run, held open in case its path is replaced */
	struct start start;
	/* The candidate is a process that has been started to take over, but has no records yet. */
	struct worker worker, candidate;
	int upgrade_client; /* the socket of the client that waits for an upgrade, or -1 */
};

/* workers.c */

#define NO_TIMEOUT 0

/*
 * Waits for signals and for messages from the worker and the candidate, and handles one round of
 * them. Returns false if the deadline had already passed.
 */
bool supervisor_poll(struct supervisor *supervisor, nanoseconds deadline);

/* Starts `program` as the candidate, and returns once it has confirmed that it could take over. */
int worker_propose(struct supervisor *supervisor, int program, struct error_text *error_text);

/*
 * Makes the candidate the worker, sends it the records, and returns when it serves. The previous
 * worker must have ended. On an error the new one has ended too.
 */
int worker_install(struct supervisor *supervisor, nanoseconds timeout,
		   struct error_text *error_text);

/*
 * Asks the worker to retire. Returns 0 once it has ended, even by a crash, or an error if it
 * refuses and keeps serving.
 */
int worker_retire(struct supervisor *supervisor, struct error_text *error_text);

/* Sends SIGKILL, and returns when the process has ended. */
void worker_kill(struct supervisor *supervisor, struct worker *worker);

/* Returns how the worker ended, as words that can follow "the worker". The caller frees them. */
char *worker_fate(const struct worker *worker);
