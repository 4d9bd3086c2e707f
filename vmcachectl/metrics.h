/* The metrics of this host's mounts and its peerd. vmcachectl(8) lists them. */
#pragma once

#include "vmcachectl/ctl.h"

/* These add metrics to a page (see exposition.h). Pass NULL for a reply that did not come. */
void metrics_add_mount(json_t *page, const char *mount_point, const json_t *status);
void metrics_add_peerd(json_t *page, const char *socket, const json_t *report);

/*
 * Asks the mounts and their peerd, and returns the page's text, which the caller frees.
 * `error_text` is empty if every mount has answered.
 */
char *metrics_collect(const struct invocation *invocation, struct error_text *error_text);

/* A child process that calls metrics_collect() for a parent that gives up its privileges. */
struct collector {
	pid_t pid;
	int socket;
};

/* Call it before any thread starts, and collector_stop() in any case. */
int collector_start(struct collector *collector, const struct invocation *invocation);
void collector_stop(struct collector *collector);

/* Returns the page's text, which the caller frees, or NULL if the child has gone. */
char *collector_ask(const struct collector *collector);
