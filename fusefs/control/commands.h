/* The commands of the control socket. */
#pragma once

#include "common/sys/message.h"
#include "control/control.h"

/* One client's request, and what a command needs in order to answer it. */
struct call {
	const struct control_target *target;
	pthread_mutex_t *config_lock; /* guards target->config */
	const atomic_bool *stopping;  /* once it is set, long commands must end */
	int socket;		      /* for progress messages */
	const json_t *request;
	json_t *reply;		      /* an empty object, to be filled in */
	struct error_text error_text; /* for a command that fails */
};

/* A command returns this if it has passed the client on to the supervisor, which will answer. */
#define COMMAND_PASSED_ON 1

/*
 * Runs the request's command. Like each command, it returns 0 with `reply` filled in, a negative
 * errno with `error_text` set, or COMMAND_PASSED_ON.
 */
int command_run(struct call *call);

/* Fails, and explains why, unless the mount has a disk tier that works. */
int require_tier(struct call *call);

int command_status(struct call *call);
int command_index(struct call *call);
int command_verify(struct call *call);
int command_warm(struct call *call);
int command_warm_disk(struct call *call);
int command_curve(struct call *call);
