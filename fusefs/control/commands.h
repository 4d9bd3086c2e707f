/* The commands of the control socket. */
#pragma once

#include "common/sys/message.h"
#include "control/control.h"

struct call {
	const struct control_target *target;
	pthread_mutex_t *config_lock;
	const atomic_bool *stopping;
	int socket; /* for progress messages */
	const json_t *request;
	json_t *reply;		      /* an empty object, to be filled in */
	struct error_text error_text; /* for a command that fails */
};

/* A result that says that the supervisor will answer. */
#define COMMAND_PASSED_ON 1

int command_run(struct call *call);

int command_status(struct call *call);
int command_index(struct call *call);
int command_verify(struct call *call);
int command_warm(struct call *call);
int command_curve(struct call *call);
