/* The start-up steps that the daemons share. */
#pragma once

#include "common/base/log.h"

/*
 * Forks into the background, and returns only in the child. The parent exits with success once the
 * child calls daemon_ready() on `ready`, or with failure if the child ends first.
 */
int daemon_fork(int *ready, struct error_text *error_text);

/*
 * Raises the limit on open files, ignores SIGPIPE and SIGXFSZ so that such writes return errors,
 * and keeps the process's memory out of core dumps.
 */
void daemon_prepare(void);

/*
 * Blocks SIGINT, SIGTERM and SIGHUP and returns a signalfd for them. Call it before any thread
 * starts.
 */
int daemon_signals(void);

/*
 * Changes directory to /. With `terminal`, also switches the log to syslog and points the standard
 * streams at /dev/null.
 */
void daemon_leave(bool terminal);

/*
 * Calls daemon_leave(), and reports that the daemon is ready: to the parent of daemon_fork(), or to
 * systemd if `*ready` is -1. Only in the first case does it leave the terminal.
 */
void daemon_ready(int *ready);

/*
 * Permanently drops all capabilities except those in the bit mask `kept`. Capabilities belong to a
 * thread, so call it before starting any.
 */
int daemon_drop_capabilities(uint64_t kept);

/* Drops all capabilities, and if the process is root's, its user and groups too. */
int daemon_become_nobody(void);
