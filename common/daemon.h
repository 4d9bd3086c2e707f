/* What every daemon does at its start. */
#pragma once

#include "common/log.h"

/* Returns in the child. The parent exits once daemon_ready() is called on `ready`, or the child
 * ends. */
int daemon_fork(int *ready, struct problem *problem);

/* Raises the limit on descriptors, and turns the signals of failed writes into errors. */
void daemon_prepare(void);

/* If `ready` is not -1, also turns from standard error to syslog. */
void daemon_ready(int *ready);

/* Gives up for good all capabilities but those in `kept`, a bit for each. Start no thread before.
 */
int daemon_drop_capabilities(uint64_t kept);
