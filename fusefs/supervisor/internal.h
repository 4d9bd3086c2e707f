/* What the files of the supervisor share. It has one thread, but for the records' closer. */
#pragma once

#include "control/socket.h"
#include "supervisor/mount.h"

struct worker {
	pid_t pid;
	int link;   /* -1 once it has ended */
	int status; /* from then on, as from waitpid() */
	bool has_unmounted;
	enum link_type answer; /* its last one, until that is awaited */
	struct error_text refusal;
};

struct supervisor {
	const struct arguments *arguments;
	struct records records;
	struct kernel_mount mount;
	struct control_socket control;
	int signals;
	bool interrupted;

	char *installed; /* the program's path */
	int program;	 /* what workers are started from, even if that has been replaced */
	struct start start;
	struct worker worker, candidate;
	int upgrade_client; /* or -1 */
};

/* workers.c */

/* Handles one round of signals and of messages from both workers. False after the deadline. */
bool supervisor_poll(struct supervisor *supervisor, nanoseconds deadline);

/* Starts a process as the candidate, and returns once it has said that it could take over. */
int worker_propose(struct supervisor *supervisor, int program, struct error_text *error_text);

/* Makes the candidate the worker, once the last one has ended, and returns when it serves. */
int worker_install(struct supervisor *supervisor, nanoseconds deadline,
		   struct error_text *error_text);

/* Returns when the worker has ended, or with an error if it goes on. */
int worker_retire(struct supervisor *supervisor, struct error_text *error_text);

/* Returns when it has ended. */
void worker_kill(struct supervisor *supervisor, struct worker *worker);

/* How it ended, as in "the worker ...". The caller frees it. */
char *worker_fate(const struct worker *worker);
