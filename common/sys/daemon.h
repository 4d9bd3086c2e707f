/* What every daemon does at its start. */
#pragma once

#include "common/base/log.h"

/* Returns in the child. The parent exits once daemon_ready() is called on `ready`, or the child
 * ends. */
int daemon_fork(int *ready, struct error_text *error_text);

/* Raises the limit on descriptors, makes failed writes errors, and keeps memory out of cores. */
void daemon_prepare(void);

/* Returns a signalfd for SIGINT, SIGTERM and SIGHUP. Start no thread before. */
int daemon_signals(void);

/* Leaves the working directory; with `terminal`, also turns from standard error to syslog. */
void daemon_leave(bool terminal);

/* Does that, with the terminal if `ready` is not -1, and tells the parent or systemd. */
void daemon_ready(int *ready);

/* Gives up for good all capabilities but those in `kept`, a bit for each. Start no thread before.
 */
int daemon_drop_capabilities(uint64_t kept);
